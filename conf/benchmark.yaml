defaults:
  - benchmark_schema
  - common
  - _self_

name: benchmark
# device times the main jobs on a GPU, or on the CPU, in under five minutes.

jobs: [search, quality, scaling, integration, accuracy, borehole, million, emulator,
       simulators, small_plans, many_inputs, many_outputs, predict_file,
       sensitivity, suggestion, series, adding, propagate, own_parts,
       pinn_step, pinn_orders, pinn_inputs, pinn, pinn_problems, pinn_memory]
