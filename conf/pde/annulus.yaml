_target_: llhd.experiments.equations.shaped.annulus
