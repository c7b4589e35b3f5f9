defaults:
  - windows_schema
  - common
  - _self_

name: windows
n: 50
window: 18
generator: [1, 7]
shift: [13, 12]
queries: [[0.3, 0.65], [0.75, 0.3]]
