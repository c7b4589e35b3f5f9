defaults:
  - pinn_schema
  - common
  - pde: burgers
  - design: llhd
  - criterion: null
  - network: mlp
  - optimizer: null
  - scheduler: null
  - logger: csv
  - _self_

name: pinn
preset: default
# null leaves a choice to the preset.
n: ${scaled:200,null,null}
steps: ${scaled:5,null,null}
