# Shared by every experiment. The keys and their types are in experiments/config.py.
# ${scaled:a,b,c} is a at scale=smoke, b at scale=laptop and c at scale=paper.
hydra:
  run:
    dir: ${out}
  sweep:
    dir: ${out}/sweep-${now:%Y%m%d-%H%M%S}
    subdir: ${hydra.job.num}
  job:
    name: ${name}
    chdir: false
  output_subdir: null
  job_logging:
    root:
      handlers: [console]
    handlers:
      file:
        delay: true
  help:
    app_name: llhd run ${name}
