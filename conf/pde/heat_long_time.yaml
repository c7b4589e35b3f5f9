_target_: llhd.experiments.equations.boxes.heat_long_time
