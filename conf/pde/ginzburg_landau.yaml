_target_: llhd.experiments.equations.hard.ginzburg_landau
