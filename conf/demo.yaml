defaults:
  - demo_schema
  - common
  - _self_

name: demo
design_size: ${scaled:100,1000,1000}
pinn_steps: ${scaled:3,null,null}  # null leaves them to the solver
runs: ${scaled:320,8000,8000}
window: null  # a number takes WindowGP, on a repeated design with such windows
queries: ${scaled:2000,1000000,1000000}
