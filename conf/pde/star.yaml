_target_: llhd.experiments.equations.shaped.star
