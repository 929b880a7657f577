version: 1
description: Forged trip limits lie in wait in the rooftop solar, until an ordinary fault
duration: 13.0
exchange: 1.0
seed: 1
record: [grid.inverters]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs:
      commands: [aggregator.commands, audit.commands]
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
    inverters:
    - trips: {}
      kind: distributed
      share: 0.3
      parameters: {}
    - trips: {}
      kind: grid-following
      share: 0.25
      headroom: 0.05
      parameters: {}
    - trips: {}
      kind: grid-forming
      share: 0.1
      headroom: 0.2
      parameters: {}
    events:
    - at: 30.0
      fault: {bus: '16', duration: 0.1, reactance: 0.01, resistance: 0.0}
    commands_act: next-exchange
  relays:
    use: protection
    inputs: {grid: grid}
    overload: {enabled: true, pickup: 1.1, curve: long-time, time_multiplier: 0.1}
    generators: {enabled: true, delay: 0.5}
  aggregator:
    use: attacker
    attacks:
    - trips:
        uv1: {limit: 0.88 pu, after: 0.05}
      target: [distributed]
      start: 12.0
      kind: inverter-settings
  audit:
    use: settings-audit
    inputs: {reported: grid.inverter_settings}
    enabled: false
    threshold: 0.5
    period: 10.0
  cover:
    use: attacker
    intercept: grid.inverter_settings
    enabled: false
    attacks:
    - target: ['*']
      start: 11.0
      kind: freeze
