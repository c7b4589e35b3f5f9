_target_: llhd.experiments.equations.shaped.back_step
