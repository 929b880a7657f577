version: 1
description: An ordinary day at a utility with few PMUs, and the detectors that we recommend for it
duration: 60.0
exchange: 60.0
seed: 1
record: [rtu.scans]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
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
    day: {peak: 0.9, outages: 2.0, transfers: 4.0, faults: 1.0, trips: 0.5}
    inverters: []
    events: []
    commands_act: next-exchange
  protection:
    use: protection
    inputs: {grid: grid}
    overload: {enabled: true, pickup: 1.1, curve: long-time, time_multiplier: 0.1}
    generators: {enabled: true, delay: 0.5}
  gps:
    use: time-source
    kind: gps
    buses: ['1', '2', '9', '10', '12', '16', '21']
    rate: 1.0
    jitter: 5e-08
    outages: 0.5
    events: []
  clock:
    use: clock
    inputs: {reference: gps.reference}
    oscillator: tcxo
    servo: ptpd
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    errors: field
    drift: 0.2
    error_steps: 0.02
    restarts: 0.5
    events: []
    buses: ['1', '2', '9', '10', '12', '16', '21']
    currents: true
    filter: P
  rtu:
    use: rtu
    inputs: {grid: grid}
    drift: 0.2
    error_steps: 0.02
    scan: [2.0, 4.0]
    rate: 1.0
    voltage_noise: 0.002
    power_noise: 0.01
    errors: field
    positions: true
    events: []
  pmu-link: {use: link, intercept: pmu.frames, latency: 0.05, jitter: 0.0, loss: 0.001, burst_loss: 
      0.0, burst_length: 10.0}
  scada-link: {use: link, intercept: rtu.scans, latency: 1.0, jitter: 0.0, loss: 0.0, burst_loss: 
      0.0, burst_length: 10.0}
  integrity:
    use: pmu-integrity
    inputs: {frames: pmu.frames, servo: clock.servo, scans: rtu.scans}
    threshold: 1.0
    acknowledge: []
    acknowledge_after: 900.0
    off_delay: 60.0
    window: 5.0
    voltage_tolerance: 0.0015
    corroborate: true
    holdover: true
    skip_stuck: false
    persistence: 1.5
    frequency_tolerance: 0.002
    clock_wander: 1.5e-06
  estimator:
    use: scada-estimator
    inputs: {scans: rtu.scans, frames: pmu.frames}
    threshold: 1.0
    acknowledge: []
    acknowledge_after: 900.0
    off_delay: 60.0
    period: 30.0
    false_alarms: 0.0001
    most_removed: 10
    robust: false
    trust_frames: false
    holdover: true
    skip_stuck: false
  clock-logs:
    use: clock-glr
    inputs: {servo: clock.servo}
    threshold: 5.5
    warm_up: 200.0
    phase_noise: 2.2e-06
