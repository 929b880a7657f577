version: 1
description: The 68-state model of RTS-24, with a known attack on every state of its 138 kV buses
duration: 22.0
exchange: 50.0
seed: 2
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: structure-preserving
    case: rts24
    accept: []
    rate: 30.0
    droop: 0.05
    load_noise: 0.003
    load_memory: 10.0
    events:
    - at: 20.0
      load: {bus: '3', change: 10.0 MW, over: 0.0}
    - at: 200.0
      load: {bus: '3', change: -10.0 MW, over: 0.0}
  meter:
    use: bus-meter
    inputs: {grid: grid}
    frequency_noise: 0.0001
    power_noise: 0.0003
  attacker:
    use: attacker
    intercept: meter.states
    attacks:
    - target: ['bus[1-9]', '10']
      channels: [freq]
      start: 10.0
      kind: bias
      size: 0.03 Hz
    - target: ['bus[1-9]', '10']
      channels: [p, pm, valve]
      start: 10.0
      kind: bias
      size: 5.0 MW
  trusted:
    use: trusted-observer
    inputs: {measurements: meter.states, breakers: grid.breakers}
    untrusted:
    - target: ['bus[1-9]', '10']
      start: 10.0
    hold: 2.0
    load_spread: 0.1
    load_states: true
  trusted-plain:
    use: trusted-observer
    inputs: {measurements: meter.states, breakers: grid.breakers}
    untrusted:
    - target: ['bus[1-9]', '10']
      start: 10.0
    hold: 2.0
    load_spread: 0.1
    load_states: false
  cluster:
    use: cluster-observer
    inputs: {measurements: meter.states, breakers: grid.breakers}
    untrusted:
    - target: ['bus[1-9]', '10']
      start: 10.0
    hold: 2.0
    load_spread: 0.1
    suspend: 5.0
  naive:
    use: naive-observer
    inputs: {measurements: meter.states, breakers: grid.breakers}
    load_spread: 0.1
