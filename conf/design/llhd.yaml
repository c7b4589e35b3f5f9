label: LLHD-WD
method: llhd
