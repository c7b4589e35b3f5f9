defaults:
  - integration_schema
  - common
  - _self_

name: integration
functions: [prpeak, gfunction, borehole, oscil]
designs: [lhd, olhd, llhd, llhd-ws2, sobol, llhd-folded]
sizes: ${scaled:[16,32],[64,256,1024,4096],[32,64,128,256,512,1024,2048,4096,8192]}
iterations: ${scaled:20,10000,100000}  # of the annealing
repeats: ${scaled:2,30,100}
seeds: ${scaled:1,3,10}
