version: 1
description: The coordinated attack with real instruments, careful attackers, and a vote as the 
  defence
duration: 6.0
exchange: 1.0
seed: 1
record: [telemetry.areas]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs: {commands: agc.setpoints}
    case: ieee39-3area-light
    accept: []
    engine: auto
    rate: 30.0
    tolerance: 1e-06
    loads: impedance
    load_level: 1.0
    swing: standard
    model_error: 0.03
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    ratings: []
    inverters: []
    events:
    - at: 80.0
      fault: {bus: '26', duration: 0.1, reactance: 0.02, resistance: 0.0}
    - at: 80.1
      trip:
        line: ['26', '28']
    commands_act: next-exchange
  gps:
    use: time-source
    kind: gps
    rate: 1.0
    jitter: 5e-08
    outages: 0.0
    events: []
  clock:
    use: clock
    inputs: {reference: gps.reference}
    oscillator: A
    servo: ptpd
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    errors: field
    drift: 0.0
    error_steps: 0.0
    restarts: 0.0
    events: []
    rate: 10.0
    currents: true
    filter: P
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
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
    - target: ['14']
      start: 20.0
      duration: 30.0
      goal: 0.0001
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  masquerade:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['29', '38']
      start: 75.0
      duration: 30.0
      frequency: 0.64
      kind: masquerade
      damping: 0.05
      apparent: 0.15
  injection:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['19', 'bus2[0-4]', 'bus3[3-6]']
      channels: [freq]
      start: 105.0
      kind: ramp
      slope: 0.008 Hz/s
    - target: ['14']
      start: 105.0
      model_error: 0.0
      over: 20.0
      keep: [frequency, zero-injections]
      kind: stealth
      angle: 0.05
  time-error:
    use: time-error
    inputs: {servo: clock.servo}
    intercept: pmu.frames
    threshold: 1.0
    acknowledge: []
    off_delay: 0.0
    tolerance: 1e-05
    parameter_error: 0.0
    holdover: false
  integrity:
    use: pmu-integrity
    inputs: {frames: pmu.frames@time-error, servo: clock.servo}
    threshold: 1.0
    acknowledge: []
    off_delay: 0.0
    window: 0.5
    voltage_tolerance: 0.0005
    corroborate: false
    holdover: false
    skip_stuck: false
    persistence: 1.5
    frequency_tolerance: 0.002
    clock_wander: 1.5e-06
  load-shift:
    use: load-shift
    inputs: {frames: pmu.frames@time-error}
    threshold: 1.0
    tolerance: 5.0 MW
    wander: 0.03
    persistence: 2.0
    warm_up: 10.0
    memory: 600.0
  buffer: {use: link, intercept: pmu.frames, latency: 0.0, jitter: 0.0, loss: 0.0, burst_loss: 0.0, 
      burst_length: 10.0, wait: 0.1}
  quarantine:
    use: quarantine
    inputs:
      alarms: [integrity.alarms, load-shift.alarms]
    intercept: pmu.frames
    enabled: false
    hold: 5.0
  telemetry:
    use: pmu-areas
    inputs: {frames: pmu.frames, scans: rtu.scans}
    flows: currents
    frequency: median
    quorum: 0.0
    both_ends: vote
    load_exponent: 2.0
    bridge: false
    areas: {}
  agc:
    use: agc
    inputs: {areas: telemetry.areas}
    period: 0.2
    participation: {}
    ace_limit: 100.0 MW
    confirmation: 0.0
    switching_grace: 60.0
