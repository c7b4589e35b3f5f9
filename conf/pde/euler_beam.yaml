_target_: llhd.experiments.equations.boxes.euler_beam
