label: LLHD-WD folded
method: llhd
fold: true
