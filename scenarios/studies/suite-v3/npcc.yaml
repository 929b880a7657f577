# Part of suite-v3, which never changes. It runs only with the places that the study draws.
extends: rts24.yaml
description: Five busy minutes at a utility with the 140-bus NPCC grid, under field conditions
federates:
  grid:
    case: npcc
    # The exciters of the two units at bus 23 would drift apart, and collapse one run in five.
    inverters: [{replaces: gen23_2, kind: grid-following}]
  gps:
    buses: &pmus
      [4, 7, 10, 13, 17, 29, 32, 33, 37, 45, 48, 51, 54, 58, 59, 67, 71, 78, 85, 91, 101, 105, 115,
       117, 124, 128, 132, 135]
  pmu: {buses: *pmus}
