# The output form of Wu et al. (2023).
_target_: llhd.pinn.wave
speed: 2.0
ramp: 0
