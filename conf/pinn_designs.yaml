defaults:
  - pinn_designs_schema
  - common
  - _self_

name: pinn_designs
pdes: [burgers, wave-wu]
designs: [lhd, olhd, llhd, plhd-mmd, grid, iid, sobol]
sizes: ${scaled:[34],[250,1000,2000],[100,250,500,1000,2000,4000,10000]}
iterations: ${scaled:20,10000,100000}  # of the annealing
steps: ${scaled:2,2500,200000}
width: ${scaled:6,20,100}
depth: ${scaled:1,3,4}
lr: ${scaled:0.03,0.03,0.001}
dtype: ${scaled:float32,float32,float64}
seeds: ${scaled:2,5,10}
