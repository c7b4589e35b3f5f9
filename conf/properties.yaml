defaults:
  - properties_schema
  - common
  - _self_

name: properties
dimensions: ${scaled:[3],[6,15],[6,15]}
sizes: ${scaled:[11,20],[30,100,300,1000],[30,50,100,200,300,500,1000]}
designs: [olhd, llhd]
criteria: [wd, wp, wa]
iterations: ${scaled:30,20000,100000}
seeds: ${scaled:2,3,10}
