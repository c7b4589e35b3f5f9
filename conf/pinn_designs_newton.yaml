defaults:
  - pinn_designs_newton_schema
  - common
  - network: mlp
  - optimizer: gauss-newton
  - scheduler: null
  - logger: csv
  - _self_

name: pinn_designs_newton
pdes: ${scaled:[cooling],[burgers,wave,cooling],[burgers,wave,cooling]}
designs: ${scaled:[llhd,sobol],[lhd,olhd,llhd,plhd-mmd,grid,iid,sobol],[lhd,olhd,llhd,plhd-mmd,grid,iid,sobol]}
concentrated: [lhd, llhd, iid, sobol]
sizes: ${scaled:[32],[128,256,512,1024],[256,512,1024,2048,4096]}
size_factors: {burgers: 4, wave: 2}  # so that each problem's sizes run from failure to success
iterations: ${scaled:20,10000,100000}  # of the annealing
steps: ${scaled:2,70,250}
width: ${scaled:6,12,20}
depth: ${scaled:1,3,4}
sharpness: 3.0
dtype: float64
seeds: ${scaled:2,10,10}
