_target_: llhd.experiments.equations.boxes.heat_inverse
seed: 0  # of the noise
