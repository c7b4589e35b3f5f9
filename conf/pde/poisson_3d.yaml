_target_: llhd.experiments.equations.shaped.poisson_3d
