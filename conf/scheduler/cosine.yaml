_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: ${torch_steps:${steps}}
eta_min: 0.0
