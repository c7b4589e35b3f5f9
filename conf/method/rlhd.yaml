label: RLHD
emulator: repeated
