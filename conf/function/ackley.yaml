name: ackley
label: Ackley
kernel: rbf
runs: ${scaled:240,4000,4000}
