version: 1
description: The demo under field conditions, with real instruments and wrong line data
duration: 120 s
exchange: 1 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39
    rate: 30
    load_noise: 0.01
    model_error: 3%
    events:
      - {at: 20 s, trip: {line: [16, 17]}}
  gps: {use: time-source, kind: gps}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, errors: field, filter: P, inputs: {grid: grid, offset: clock.offset}}
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: bus16, start: 50 s, duration: 40 s, goal: 500 us}
  detector: {use: pmu-integrity, inputs: {frames: pmu.frames, servo: clock.servo}}
