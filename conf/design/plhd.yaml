label: PLHD-WD
method: plhd
