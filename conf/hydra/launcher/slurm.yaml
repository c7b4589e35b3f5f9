# submitit's launcher, set for scale=paper. Add your cluster's hydra.launcher.partition and account.
defaults:
  - submitit_slurm

timeout_min: ${scaled:10,120,720}
# A job that runs out of time is queued again, and goes on from its cells and checkpoints.
max_num_timeout: 50
signal_delay_s: 60
gpus_per_node: 1  # null for a cluster without GPUs
cpus_per_task: 2
mem_gb: 16
array_parallelism: 64
