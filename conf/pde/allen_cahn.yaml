_target_: llhd.experiments.equations.boxes.allen_cahn
