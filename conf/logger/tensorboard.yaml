_target_: torch.utils.tensorboard.SummaryWriter
log_dir: ${hydra:runtime.output_dir}/tensorboard
