_target_: llhd.experiments.equations.boxes.lotka_volterra
