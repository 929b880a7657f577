# Part of suite-v1, which never changes: whatever shapes its data is spelled out here.
version: 1
description: The benchmark suite's 39-bus grid, with no attack and no event
duration: 60 s
exchange: 60 s
grace: 5 s
federates:
  grid: {use: andes, case: ieee39, rate: 10, max_step: 0.05 s, load_noise: 1%, load_memory: 10 s}
  gps: {use: time-source, kind: gps, jitter: 50 ns}
  spoofer: {use: attacker, intercept: gps.reference, enabled: false}
  clock: {use: clock, oscillator: A, inputs: {reference: gps.reference}}
  pmu:
    use: pmu
    voltage_noise: 0.001 pu
    current_noise: 0.005 pu
    frequency_noise: 1 mHz
    inputs: {grid: grid, offset: clock.offset}
  injector: {use: attacker, intercept: pmu.frames, enabled: false}
  residual: {use: pmu-residual, inputs: {frames: pmu.frames}}
  consensus: {use: pmu-consensus, inputs: {frames: pmu.frames}}
  time-error: {use: time-error, inputs: {frames: pmu.frames, servo: clock.servo}}
  clock-glr: {use: clock-glr, warm_up: 15 s, inputs: {servo: clock.servo}}
  tfmp: {use: tfmp, inputs: {frames: pmu.frames}}
  baf: {use: baf, inputs: {frames: pmu.frames}}
