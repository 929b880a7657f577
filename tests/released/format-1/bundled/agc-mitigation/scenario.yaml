version: 1
description: The same ramp, but the cross-check's alarm puts the generators in local mode
duration: 12.0
exchange: 1.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs: {commands: agc.setpoints}
    case: ieee39-3area
    accept: []
    engine: auto
    rate: 10.0
    max_step: 0.05
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events: []
  telemetry:
    use: area-telemetry
    inputs: {grid: grid.areas}
    rate: 5.0
    frequency_noise: 0.001
    power_noise: 0.5 MW
  pmu:
    use: pmu
    inputs: {grid: grid}
    buses: ['3', '14', '17', '30', '32', '33', '35', '38', '39']
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  attacker:
    use: attacker
    intercept: telemetry.areas
    attacks:
    - target: [area*]
      start: 2.0
      kind: coordinated-ramp
      slope: 0.02 Hz/s
  agc:
    use: agc
    inputs: {areas: telemetry.areas, breakers: grid.breakers, alarms: cross-check.alarms}
    period: 0.2
    gain: [0.2]
    participation: {}
    ace_limit: 100.0 MW
    confirmation: 0.0
    switching_grace: 60.0
  cross-check:
    use: agc-cross-check
    inputs: {areas: telemetry.areas, reference: pmu.frames}
    threshold: 1.0
    window: 3.0
    frequency_tolerance: 0.01
    power_tolerance: 10.0 MW
