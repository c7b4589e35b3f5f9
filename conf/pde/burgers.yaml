_target_: llhd.pinn.burgers
nu: 0.003183098861837907  # 0.01/π
