defaults:
  - emulation_schema
  - common
  - _self_

name: emulation
functions: ${scaled:[ackley],[ackley,shekel,emichalewicz],[ackley,shekel,emichalewicz]}
methods: [rlhd, rlhd-paper, pd, nn, lagp, sg]
window: ${scaled:30,500,500}
queries: ${scaled:10,1000,1000}  # as in the paper
local_fits: ${scaled:false,false,true}  # NN and laGP refit their scales for every query
seeds: ${scaled:1,10,10}
