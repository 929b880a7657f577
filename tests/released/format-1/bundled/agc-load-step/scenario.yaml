version: 1
description: AGC returns two areas to schedule after a 50 MW load step
duration: 10.0
exchange: 0.2
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: linear-areas
    inputs: {commands: agc.setpoints}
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
    events:
    - at: 5.0
      load: {area: area1, change: 50.0 MW, over: 0.0}
  telemetry:
    use: area-telemetry
    inputs: {grid: grid.areas}
    rate: 5.0
    frequency_noise: 0.001
    power_noise: 0.5 MW
  agc:
    use: agc
    inputs: {areas: telemetry.areas}
    period: 0.2
    participation: {}
    ace_limit: 100.0 MW
    confirmation: 0.0
    switching_grace: 60.0
