_target_: llhd.experiments.equations.hard.cavity_cosh
reynolds: 5000
