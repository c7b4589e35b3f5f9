label: SG
emulator: sparse_grid
