name: borehole
label: Borehole
runs: ${scaled:600,8000,8000}
