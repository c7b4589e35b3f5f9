_target_: llhd.experiments.equations.boxes.kdv_pirate
