version: 1
extends: ieee39.yaml
description: The benchmark suite's RTS-24 grid, with no attack and no event
federates:
  grid: {case: rts24}
