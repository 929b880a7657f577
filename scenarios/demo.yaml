version: 1
description: A spoofed GPS clock at bus 16, with a harmless line trip before it
duration: 120 s
exchange: 1 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39
    rate: 30
    load_noise: 0.01
    events:
      - {at: 20 s, trip: {line: [16, 17]}}
  gps: {use: time-source, kind: gps}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, inputs: {grid: grid, offset: clock.offset}}
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: bus16, start: 50 s, duration: 40 s, goal: 500 us}
  detector: {use: pmu-residual, inputs: {frames: pmu.frames}}
