defaults:
  - benchmark_schema
  - common
  - _self_

name: benchmark
# device times the main jobs on a GPU, or on the CPU, in under five minutes.
# audit, exact_gp, emulator_medians, frozen, frozen_tuned, predict_folder, large_fits,
# propagate_coverage, simulators_large, scattered, pinn_accurate, pinn_precise, pinn_boxes,
# pinn_everyday, pinn_shapes, pinn_hard, pinn_yardstick, pinn_collocation, pinn_aliasing,
# pinn_families, pinn_many_inputs, pinn_flows, fidelities, real_tables, calibration,
# calibration_coverage and calibration_speed take from five minutes to two hours each. They run
# only when named.
jobs: [search, quality, scaling, integration, accuracy, borehole, million, emulator,
       simulators, small_plans, many_inputs, many_outputs, predict_file,
       sensitivity, suggestion, series, adding, propagate, own_parts,
       pinn_step, pinn_orders, pinn_inputs, pinn, pinn_problems, pinn_memory]
