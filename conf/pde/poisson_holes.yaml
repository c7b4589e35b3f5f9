_target_: llhd.experiments.equations.shaped.poisson_holes
