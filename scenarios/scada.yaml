version: 1
description: False SCADA data hides an overload, the line trips, and load is shed
duration: 120 s
exchange: 2 s
seed: 1
federates:
  grid:
    use: andes
    case: rts24
    rate: 10
    load_noise: 0.005
    model_error: 3%
    inputs: {commands: dispatch.commands}
    # These leave buses 7 and 8 short of power, and on one line. Their own units could make it up.
    events:
      - {at: 5 s, trip: {line: [8, 9]}}
      - {at: 15 s, trip: {generator: gen7_1}}
      - {at: 25 s, load: {bus: 8, change: 40%, over: 30 s}}
  protection: {use: protection, overload: {pickup: 105%, time_multiplier: 0.03}, inputs: {grid: grid}}
  rtu: {use: rtu, errors: field, inputs: {grid: grid}}
  attacker:
    use: attacker
    intercept: rtu.scans
    attacks:
      - {kind: stealth, target: [10, 8], flow_limit: 140 MW, start: 10 s}
  pmu: {use: pmu, buses: [7, 8, 9, 10], errors: field, inputs: {grid: grid}, enabled: false}
  estimator: {use: scada-estimator, robust: true, inputs: {scans: rtu.scans, frames: pmu.frames}}
  dispatch: {use: dispatch, target: 95%, inputs: {estimate: estimator.estimate}}
compare:
  clean: {federates.attacker.enabled: false}
  defended: {federates.pmu.enabled: true}
