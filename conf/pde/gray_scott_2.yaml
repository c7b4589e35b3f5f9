_target_: llhd.experiments.equations.hard.gray_scott_2
