defaults:
  - benchmark_schema
  - common
  - _self_

name: benchmark
# pinn_accurate and pinn_yardstick take half an hour or more each, and run only when named.
jobs: [search, quality, scaling, integration, accuracy, borehole, million, emulator,
       pinn_step, pinn, pinn_problems, pinn_memory]
