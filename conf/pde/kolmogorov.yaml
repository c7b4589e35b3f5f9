_target_: llhd.experiments.equations.hard.kolmogorov
reynolds: 2000
