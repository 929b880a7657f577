version: 1
extends: estimation
description: The estimation scenario on the 39-bus grid, with an attack on 16 of its PMUs
federates:
  grid:
    case: ieee39
    events:
      - {at: 18 s, load: {bus: 3, change: 50 MW}}
      - {at: 32 s, trip: {line: [3, 4]}}
      - {at: 52 s, reclose: {line: [3, 4]}}
  attacker:
    attacks:
      - {kind: bias, target: &region [1, "bus[3-9]", "bus1[0-4]", 31, 32, 39], channels: im, start: 9 s, size: 0.4 pu}
      - {kind: bias, target: *region, channels: freq, start: 9 s, size: 50 mHz}
