_target_: llhd.pinn.burgers
nu: 0.01
