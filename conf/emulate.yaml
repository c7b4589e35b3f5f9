defaults:
  - emulate_schema
  - common
  - function: shekel
  - method: rlhd
  - _self_

name: emulate
runs: ${oc.select:function.runs,4000}
window: ${scaled:40,500,500}
queries: ${scaled:20,${oc.select:method.queries,50000},${oc.select:method.queries,50000}}
