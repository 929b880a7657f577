version: 1
description: ''
duration: 80.0
exchange: 40.0
seed: 2000001
record: [agc.setpoints, clock.servo, grid.areas, grid.buses, pmu.frames, telemetry.areas]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: kundur
    accept: []
    engine: auto
    rate: 2.0
    max_step: 0.1
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events: []
  gps:
    use: time-source
    kind: gps
    buses: ['7', '8']
    rate: 1.0
    jitter: 5e-08
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
    - target: ['7']
      start: 50.0
      duration: 20.0
      goal: 0.0001
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  clock:
    use: clock
    inputs: {reference: gps.reference}
    oscillator: A
    servo: ptpd
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    buses: ['7', '8']
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  correlation:
    use: clock-learned-correlation
    inputs: {servo: clock.servo, frames: pmu.frames}
    threshold: 0.3
    warm_up: 5.0
    window: 10.0
  autoencoder:
    use: clock-autoencoder
    inputs: {servo: clock.servo, frames: pmu.frames}
    threshold: 1.0
    warm_up: 5.0
    window: 10.0
  forest:
    use: clock-forest
    inputs: {servo: clock.servo, frames: pmu.frames}
    threshold: 0.9
    warm_up: 5.0
    window: 10.0
    attack_span: 200.0
  areas:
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
    inputs: {grid: areas.areas}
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
  lstm:
    use: agc-lstm
    inputs: {areas: telemetry.areas, setpoints: agc}
    threshold: 1.0
    window: 2.0
    epochs: 5
