name: shekel
label: Shekel
kernel: matern32
runs: ${scaled:320,8000,8000}
