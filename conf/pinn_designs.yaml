defaults:
  - pinn_designs_schema
  - common
  - network: mlp
  - optimizer: adam
  - scheduler: null
  - logger: csv
  - _self_

name: pinn_designs
# Adam cannot solve the paper's two problems in a few thousand steps, so a laptop gets easier ones.
pdes: ${scaled:[burgers,wave-wu],[burgers-mild,wave-slow,cooling],[burgers,wave-wu]}
designs: [lhd, olhd, llhd, plhd-mmd, grid, iid, sobol]
concentrated: ${scaled:[llhd],[lhd,llhd,iid,sobol],[]}
sizes: ${scaled:[34],[64,256,1024],[100,250,500,1000,2000,4000,10000]}
iterations: ${scaled:20,10000,100000}  # of the annealing
steps: ${scaled:2,2500,200000}
width: ${scaled:6,16,100}
depth: ${scaled:1,3,4}
sharpness: ${scaled:1.0,3.0,1.0}
lr: ${scaled:0.03,0.03,0.001}
dtype: ${scaled:float32,float32,float64}
seeds: ${scaled:2,10,10}
