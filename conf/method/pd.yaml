label: PD
emulator: partitioned
