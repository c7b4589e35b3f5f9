_target_: llhd.pinn.wave
speed: 2.0
ramp: 10.0
