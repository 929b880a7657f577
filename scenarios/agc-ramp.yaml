version: 1
description: A false frequency ramp makes the AGC drag the three-area 39-bus grid down
duration: 120 s
exchange: 1 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39-3area
    rate: 10
    max_step: 0.05 s
    load_noise: 0.01
    inputs: {commands: agc.setpoints}
  telemetry: {use: area-telemetry, frequency_noise: 1 mHz, inputs: {grid: grid.areas}}
  # One at each of the largest machines, and at one end of every line between areas.
  pmu: {use: pmu, buses: [3, 14, 17, 30, 32, 33, 35, 38, 39], inputs: {grid: grid}}
  attacker:
    use: attacker
    intercept: telemetry.areas
    attacks:
      - {kind: coordinated-ramp, start: 30 s, slope: 6 mHz/s}
  agc:
    use: agc
    gain: 0.2
    inputs: {areas: telemetry.areas, breakers: grid.breakers}
  cross-check:
    use: agc-cross-check
    inputs: {areas: telemetry.areas, reference: pmu.frames}
