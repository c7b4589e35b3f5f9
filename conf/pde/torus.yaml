_target_: llhd.experiments.equations.smooth.torus
