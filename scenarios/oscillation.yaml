version: 1
description: Oscillation monitors on a lightly damped 39-bus grid, with injections at two PMUs
duration: 60 s
exchange: 5 s
seed: 1
federates:
  # The test of Khalid and Peng's TFMP paper, which does not say when the two ramps begin.
  grid:
    use: andes
    case: ieee39-light
    load_noise: 0.01
    events:
      - {at: 5 s, fault: {bus: 24, duration: 0.1 s}}
      - {at: 12 s, load: {bus: 21, change: 82.2 MW, reactive: 11.5 Mvar, over: 10 s}}
      - {at: 25 s, trip: {line: [16, 17]}}
      - {at: 30 s, reclose: {line: [16, 17]}}
      - {at: 45 s, load: {bus: 4, change: 100 MW, reactive: 18.4 Mvar, over: 5 s}}
  truth: {use: modes, inputs: {breakers: grid.breakers, machines: grid.machines}}
  pmu:
    use: pmu
    inputs: {grid: grid}
    buses: [15, 16, 17, 29, 30, 35, 37, 38, 39]
    currents: false
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: noise, target: 16, channels: va, start: 7 s, duration: 5 s, size: 3 deg}
      - {kind: burst, target: 16, start: 22 s, duration: 5 s, frequency: 0.7 Hz}
      - {kind: sinusoid, target: 16, channels: va, start: 44 s, duration: 5 s, frequency: 0.67 Hz, size: 0.3 deg}
      # The paper has this from 48 s, where no alarm could tell it from the next one.
      - {kind: look-alike, target: 17, start: 36 s, duration: 7 s, frequency: 0.64 Hz}
      - {kind: delay, target: 17, start: 55 s, duration: 5 s, by: 15 s}
  tfmp: {use: tfmp, inputs: {frames: pmu.frames}}
  # As published, BAF looks at each PMU alone, and takes the sinusoid at 44 s for the inter-area mode.
  baf: {use: baf, residual_test: true, inputs: {frames: pmu.frames}}
  prony: {use: prony, inputs: {frames: pmu.frames}, pmu: 16}
