_target_: llhd.experiments.equations.boxes.kuramoto_sivashinsky
