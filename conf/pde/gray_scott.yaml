_target_: llhd.experiments.equations.boxes.gray_scott
