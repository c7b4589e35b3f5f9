_target_: llhd.experiments.equations.boxes.nls
