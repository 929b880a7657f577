version: 1
description: Both variants of the observers in the field, with late reports, a tap and a false 
  breaker
duration: 4.0
exchange: 5.0
seed: 1
record: [cluster.estimate]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: rts24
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
    - at: 8.0
      trip:
        line: ['16', '17']
    - at: 16.0
      tap:
        line: ['3', '24']
        steps: 2
    - at: 22.0
      reclose:
        line: ['16', '17']
    - at: 28.0
      load: {bus: '3', change: 50.0 MW, over: 0.0}
    commands_act: next-exchange
  pmu:
    use: pmu
    inputs: {grid: grid}
    errors: field
    drift: 0.0
    error_steps: 0.0
    restarts: 0.0
    events: []
    buses: ['1', '2', '5', '8', '9', '10', '11', '12', '13', '14', '15', '16', '19', '21', '23']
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
    positions: true
    events: []
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['14', '16']
      start: 40.0
      model_error: 0.0
      kind: false-status
      closed: false
      match_flows: false
  scada-attacker:
    use: attacker
    intercept: rtu.scans
    attacks:
    - target: ['14', '16']
      start: 40.0
      model_error: 0.0
      kind: false-status
      closed: false
      match_flows: false
  pmu-link: {use: link, intercept: pmu.frames, latency: 0.05, jitter: 0.0, loss: 0.01, burst_loss: 
      0.0, burst_length: 10.0}
  scada-link: {use: link, intercept: rtu.scans, latency: 1.0, jitter: 0.0, loss: 0.0, burst_loss: 
      0.0, burst_length: 10.0}
  detector:
    use: pmu-integrity
    inputs: {frames: pmu.frames, scans: rtu.scans}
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
  trusted:
    use: trusted-observer
    inputs: {measurements: pmu.frames, breakers: rtu.scans, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    variant: network
    load_spread: 0.1
    bridge: 0.0
    quick_gaps: false
    load_states: true
  cluster:
    use: cluster-observer
    inputs: {measurements: pmu.frames, breakers: rtu.scans, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    variant: network
    load_spread: 0.1
    bridge: 0.0
    quick_gaps: false
    suspend: 5.0
  trusted-paper:
    use: trusted-observer
    inputs: {measurements: pmu.frames, breakers: rtu.scans, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    variant: paper
    load_spread: 0.1
    bridge: 0.0
    quick_gaps: true
    load_states: true
  cluster-paper:
    use: cluster-observer
    inputs: {measurements: pmu.frames, breakers: rtu.scans, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    variant: paper
    load_spread: 0.1
    bridge: 0.0
    quick_gaps: true
    suspend: 5.0
