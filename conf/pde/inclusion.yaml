_target_: llhd.experiments.equations.shaped.inclusion
contrast: 100.0
radius: 0.4
