version: 1
description: A flood blinds the control room, and moves the clocks behind plain switches
duration: 22.0
exchange: 1.0
seed: 1
record: [pdc.frames]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: ieee39-standard
    accept: []
    engine: auto
    rate: 30.0
    tolerance: 1e-06
    loads: impedance
    load_level: 1.0
    swing: standard
    model_error: 0.0
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    ratings: []
    inverters: []
    events: []
    commands_act: next-exchange
  intruder:
    use: attacker
    attacks:
    - target: [centre]
      start: 20.0
      duration: 20.0
      kind: flood
      source: [office]
      rate: 120000000.0
      size: 1000
      priority: low
  wan:
    use: network
    inputs: {commands: intruder.commands}
    rate: 100000000.0
    queue: 1000
    centre: centre
    priority: []
    background: []
    recovery: 1.0
    headers: 30
    monitor_rate: 1.0
  ptp:
    use: time-source
    inputs: {network: wan}
    kind: ptp
    rate: 1.0
    jitter: 5e-08
    switches: plain
    outages: 0.0
    events: []
  clock:
    use: clock
    inputs: {reference: ptp.reference}
    oscillator: ocxo
    servo: linuxptp
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    errors: ideal
    drift: 0.0
    error_steps: 0.0
    restarts: 0.0
    events: []
    currents: true
    filter: none
  pdc:
    use: link
    inputs: {network: wan}
    intercept: pmu.frames
    latency: 0.0
    jitter: 0.0
    loss: 0.0
    burst_loss: 0.0
    burst_length: 10.0
    wait: 0.05
  error:
    use: vector-error
    inputs: {frames: pmu.frames, grid: grid}
