"""Statistics that calibration shares with the emulators or with the PINNs."""
