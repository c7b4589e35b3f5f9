defaults:
  - benchmark_schema
  - common
  - _self_

name: benchmark
# audit, exact_gp, simulators_large, scattered, pinn_accurate, pinn_precise, pinn_boxes,
# pinn_everyday, pinn_shapes, pinn_hard and pinn_yardstick take from ten minutes to two hours each,
# and run only when named.
jobs: [search, quality, scaling, integration, accuracy, borehole, million, emulator,
       simulators, small_plans, many_inputs, many_outputs, predict_file,
       sensitivity, suggestion, series,
       pinn_step, pinn_orders, pinn, pinn_problems, pinn_memory]
