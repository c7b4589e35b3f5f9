label: laGP
emulator: greedy
