defaults:
  - convergence_schema
  - common
  - _self_

name: convergence
sizes: ${scaled:[[20,3]],[[100,4],[1000,10]],[[100,4],[1000,10]]}
designs: [olhd, plhd, llhd]
criteria: [wd, wp, wa]
iterations: ${scaled:50,100000,100000}
seeds: ${scaled:2,3,10}
