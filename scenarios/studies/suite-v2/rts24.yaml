version: 1
extends: ieee39.yaml
description: The benchmark suite's RTS-24 grid under field conditions, with no attack
federates:
  grid:
    case: rts24
    events:
      - {at: 300 s, fault: {bus: 16, duration: 0.1 s, reactance: 0.03}}
      - {at: 300.1 s, trip: {line: [16, 17]}}
      - {at: 300 s, load: {bus: 3, change: 80 MW}}
      - {at: 300 s, trip: {generator: gen16_1}}
