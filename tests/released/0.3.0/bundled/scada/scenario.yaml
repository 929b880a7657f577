version: 1
description: False SCADA data hides an overload, the line trips, and load is shed
duration: 32.0
exchange: 2.0
seed: 1
record: [estimator.estimate]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs: {commands: dispatch.commands}
    case: rts24
    accept: []
    engine: auto
    rate: 10.0
    tolerance: 1e-06
    loads: impedance
    load_level: 1.0
    swing: standard
    model_error: 0.03
    load_noise: 0.005
    load_memory: 10.0
    areas: {}
    ratings: []
    inverters: []
    events:
    - at: 5.0
      trip:
        line: ['8', '9']
    - at: 15.0
      trip: {generator: gen7_1}
    - at: 25.0
      load: {bus: '8', change: 40.0 %, over: 30.0}
    commands_act: next-exchange
  protection:
    use: protection
    inputs: {grid: grid}
    overload: {enabled: true, pickup: 1.05, curve: long-time, time_multiplier: 0.03}
    generators: {enabled: true, delay: 0.5}
  rtu:
    use: rtu
    inputs: {grid: grid}
    drift: 0.0
    error_steps: 0.0
    scan: [2.0, 4.0]
    rate: 1.0
    voltage_noise: 0.002
    power_noise: 0.01
    errors: field
    events: []
  attacker:
    use: attacker
    intercept: rtu.scans
    attacks:
    - target: ['10', '8']
      start: 10.0
      model_error: 0.0
      over: 0.0
      keep: []
      kind: stealth
      flow_limit: 140.0 MW
  pmu:
    use: pmu
    inputs: {grid: grid}
    errors: field
    drift: 0.0
    error_steps: 0.0
    restarts: 0.0
    events: []
    buses: ['7', '8', '9', '10']
    currents: true
    filter: none
  estimator:
    use: scada-estimator
    inputs: {scans: rtu.scans, frames: pmu.frames}
    threshold: 1.0
    acknowledge: []
    off_delay: 0.0
    period: 4.0
    false_alarms: 0.0001
    most_removed: 10
    robust: true
    trust_frames: false
    holdover: false
    skip_stuck: false
  dispatch:
    use: dispatch
    inputs: {estimate: estimator.estimate}
    limit: 1.0
    target: 0.95
    settling: 20.0
    shed_load: true
