defaults:
  - benchmark_schema
  - common
  - _self_

name: benchmark
jobs: [search, quality, scaling, integration, accuracy, borehole, million, emulator, pinn_step, pinn, pinn_problems]
