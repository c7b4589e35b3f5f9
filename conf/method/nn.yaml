label: NN
emulator: nearest
queries: 1000  # for llhd run emulate, since each one has a factor of its own
