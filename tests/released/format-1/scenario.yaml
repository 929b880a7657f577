version: 1
description: A spoofed clock behind a lossy link, on the two-area grid
duration: 4 s
exchange: 1 s
seed: 1
record: [grid.buses, grid.areas, pmu.frames]
federates:
  grid:
    use: andes
    case: kundur
    rate: 5
    load_noise: 1%
    events:
      - {at: 1 s, trip: {line: [7, 8, 2]}}
  gps: {use: time-source, kind: gps}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, buses: [7, 8, 9], inputs: {grid: grid, offset: clock.offset}}
  spoofer:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: time-shift, target: bus8, start: 2 s, goal: 500 us}
  link: {use: link, intercept: pmu.frames, latency: 100 ms, loss: 5%}
  detector: {use: pmu-residual, inputs: {frames: pmu.frames}}
