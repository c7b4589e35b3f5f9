_target_: llhd.experiments.equations.shaped.heat_ball
