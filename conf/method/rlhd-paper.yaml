label: RLHD (paper)
emulator: repeated
options:
  method: paper
