defaults:
  - correlation_schema
  - common
  - _self_

name: correlation
sizes: ${scaled:[[31,3]],[[100,4],[1000,10]],[[100,4],[1000,10]]}
criteria: [ws, wp, wd, ws2]
draws: ${scaled:20,400,1000}
seeds: ${scaled:2,3,3}
