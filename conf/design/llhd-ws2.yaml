label: LLHD-WS2
method: llhd
options:
  criterion: ws2
