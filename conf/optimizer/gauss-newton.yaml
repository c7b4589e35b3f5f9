_target_: llhd.pinn.GaussNewton
