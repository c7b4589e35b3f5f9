label: LHD
method: lhd
