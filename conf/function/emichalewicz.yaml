name: emichalewicz
label: EMichalewicz
kernel: matern32
runs: ${scaled:640,32000,32000}
