_target_: llhd.pinn.wave
speed: 0.5
ramp: 10.0
