label: NN
emulator: nearest
