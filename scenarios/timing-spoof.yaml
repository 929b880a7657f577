version: 1
description: A slow GPS spoof on a poor clock, amid faults and trips, is named and corrected
duration: 500 s
exchange: 100 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39
    rate: 5
    max_step: 0.1 s
    load_noise: 0.01
    events:
      - {at: 120.1 s, fault: {bus: 14, duration: 0.1 s, reactance: 0.02}}
      - {at: 120.2 s, trip: {line: [14, 15]}}
      - {at: 200 s, reclose: {line: [14, 15]}}
      - {at: 330.1 s, fault: {bus: 3, duration: 0.1 s, reactance: 0.02}}
      - {at: 330.2 s, trip: {line: [3, 4]}}
  gps:
    use: time-source
    jitter: 1 us
    # All but 16 and 19, which leaves 20, 33 and 34 as a group that no other PMU checks.
    buses: &pmus [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 17, 18, 20, 21, 22, 23, 24,
                  25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39]
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: bus4, start: 260 s, duration: 200 s, goal: 100 us, noise: 10%}
  clock: {use: clock, oscillator: B, inputs: {reference: gps.reference}}
  pmu: {use: pmu, buses: *pmus, inputs: {grid: grid, offset: clock.offset}}
  time-error:
    use: time-error
    intercept: pmu.frames
    inputs: {servo: clock.servo}
    parameter_error: 0.5%
  measured: {use: vector-error, inputs: {frames: pmu.frames@pmu, grid: grid}}
  corrected: {use: vector-error, inputs: {frames: pmu.frames, grid: grid}}
