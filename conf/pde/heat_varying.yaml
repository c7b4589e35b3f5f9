_target_: llhd.experiments.equations.boxes.heat_varying
table: ???  # an .npz file whose array `a` is the diffusivity, indexed [y, x]
