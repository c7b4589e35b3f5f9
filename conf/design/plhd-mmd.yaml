label: PLHD-MMD
method: plhd
options:
  criterion: mmd
