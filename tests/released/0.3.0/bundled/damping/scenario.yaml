version: 1
description: A router that holds back a PMU's frames turns a damping controller against the grid
duration: 6.0
exchange: 0.1
seed: 1
record: [controller.commands]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs: {commands: controller.commands}
    case: kundur
    accept: []
    engine: auto
    rate: 30.0
    tolerance: 1e-06
    loads: impedance
    load_level: 1.0
    swing: standard
    model_error: 0.0
    load_noise: 0.002
    load_memory: 10.0
    areas: {}
    ratings: []
    inverters: []
    events:
    - at: 10.0
      fault: {bus: '8', duration: 0.05, reactance: 0.01, resistance: 0.0}
    commands_act: on-delivery
  intruder:
    use: attacker
    attacks:
    - target: [bus1]
      start: 5.0
      kind: router
      delay: 0.6
      drop: 0.0
      traffic: [frames]
  wan:
    use: network
    inputs: {commands: intruder.commands}
    delay: 0.01
    centre: centre
    links:
    - between: [bus1, west]
    - between: [bus2, west]
    - between: [bus6, west]
    - between: [bus3, east]
    - between: [bus4, east]
    - between: [bus9, east]
    - delay: 0.03
      between: [west, core]
    - delay: 0.03
      between: [east, core]
    - rate: 100000000.0
      between: [office, core]
    - queue: 750
      between: [core, centre]
    priority: []
    background: []
    recovery: 1.0
    headers: 30
    monitor_rate: 1.0
  pmu:
    use: pmu
    inputs: {grid: grid}
    errors: ideal
    drift: 0.0
    error_steps: 0.0
    restarts: 0.0
    events: []
    buses: ['1', '2', '3', '4', '6', '9']
    currents: false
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
    wait: 1.0
  controller:
    use: damping-controller
    inputs: {frames: pmu.frames}
    delay: 0.1
    limit: 0.1
    quantity: va
    spares: true
    resume_after: 1.0
  downlink:
    use: link
    inputs: {network: wan}
    intercept: controller.commands
    latency: 0.0
    jitter: 0.0
    loss: 0.0
    burst_loss: 0.0
    burst_length: 10.0
