# Part of suite-v2, which never changes. The study draws the load level and every event.
version: 1
description: The benchmark suite's 39-bus grid under field conditions, with no attack
duration: 60 s
exchange: 60 s
grace: 5 s
federates:
  grid:
    use: andes
    case: ieee39
    rate: 10
    max_step: 0.05 s
    load_noise: 1%
    load_memory: 10 s
    model_error: 3%
    events:
      - {at: 300 s, fault: {bus: 16, duration: 0.1 s, reactance: 0.03}}
      - {at: 300.1 s, trip: {line: [16, 17]}}
      - {at: 300 s, load: {bus: 3, change: 80 MW}}
      - {at: 300 s, trip: {generator: 30}}
  gps: {use: time-source, kind: gps, jitter: 50 ns}
  spoofer: {use: attacker, intercept: gps.reference, enabled: false}
  clock: {use: clock, oscillator: A, inputs: {reference: gps.reference}}
  pmu: {use: pmu, errors: field, filter: P, inputs: {grid: grid, offset: clock.offset}}
  injector: {use: attacker, intercept: pmu.frames, enabled: false}
  link: {use: link, intercept: pmu.frames, loss: 0%}
  integrity: {use: pmu-integrity, inputs: {frames: pmu.frames, servo: clock.servo}}
  residual: {use: pmu-residual, inputs: {frames: pmu.frames}}
  consensus: {use: pmu-consensus, inputs: {frames: pmu.frames}}
  time-error: {use: time-error, inputs: {frames: pmu.frames, servo: clock.servo}}
  outlier: {use: pmu-outlier, inputs: {frames: pmu.frames}}
  forest: {use: pmu-forest, inputs: {frames: pmu.frames}}
