_target_: llhd.experiments.equations.everyday.cooling
