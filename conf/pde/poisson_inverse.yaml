_target_: llhd.experiments.equations.boxes.poisson_inverse
seed: 0  # of the noise
