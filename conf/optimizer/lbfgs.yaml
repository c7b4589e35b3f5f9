_target_: llhd.pinn.LBFGS
memory: 50
