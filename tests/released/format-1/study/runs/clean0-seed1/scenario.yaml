version: 1
description: ''
duration: 10.0
exchange: 10.0
seed: 1
record: [grid.areas]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: linear-areas
    case:
      areas:
        area1: {inertia: 5.0, damping: 0.6, droop: 0.05, governor_time: 0.2, turbine_time: 0.5, gain: 
            0.3}
        area2: {inertia: 4.0, damping: 0.9, droop: 0.0625, governor_time: 0.3, turbine_time: 0.6, 
            gain: 0.3}
      ties:
      - between: [area1, area2]
        stiffness: 2.0
      base_mva: 1000.0
      frequency: 60.0
    rate: 5.0
    load_deviation: [0.0]
    load_memory: 200.0
    continuous_agc: false
    events: []
  telemetry:
    use: area-telemetry
    inputs: {grid: grid.areas}
    rate: 5.0
    frequency_noise: 0.001
    power_noise: 0.5 MW
  attacker:
    use: attacker
    intercept: telemetry.areas
    attacks:
    - target: [area1]
      start: 5.0
      kind: bias
      size: 0.05 Hz
    enabled: false
  detector:
    use: /tmp/sample/spread.py:Spread
    inputs: {areas: telemetry.areas}
    threshold: 6.0
    model: /tmp/sample/study/models/detector.npz
