label: OLHD-WD
method: olhd
