version: 1
description: Serves 39 PMUs, one with a spoofed clock, over C37.118 in real time
duration: 60 s
exchange: 0.1 s
seed: 1
federates:
  grid: {use: andes, case: ieee39, rate: 30, load_noise: 0.01}
  gps: {use: time-source, kind: gps}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, inputs: {grid: grid, offset: clock.offset}}
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: bus16, start: 20 s, duration: 20 s, goal: 500 us}
  server: {use: c37118-server, port: 4712, inputs: {frames: pmu.frames}}
