_target_: llhd.experiments.equations.hard.cavity_smooth
reynolds: 1000
