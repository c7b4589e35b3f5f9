label: Emulator
emulator: emulator
queries: 0  # It is judged on held-out runs, so it needs no more of the simulator.
