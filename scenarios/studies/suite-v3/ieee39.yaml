# Part of suite-v3, which never changes. It runs only with the places that the study draws.
extends: rts24.yaml
description: Five busy minutes at a utility with the IEEE 39-bus grid, under field conditions
federates:
  grid: {case: ieee39-standard}
  gps:
    buses: &pmus [2, 3, 6, 8, 10, 13, 16, 19, 22, 23, 26, 29]
  pmu: {buses: *pmus}
