version: 1
description: Six state estimators on RTS-24, through a trip and an attack on 10 of its 24 PMUs
duration: 3.0
exchange: 1.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: rts24
    accept: []
    engine: auto
    rate: 30.0
    max_step: 0.03333333333333333
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events:
    - at: 2.0
      trip:
        line: ['16', '17']
  pmu:
    use: pmu
    inputs: {grid: grid}
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['bus[1-9]', '10']
      channels: [im]
      start: 1.0
      kind: bias
      size: 0.4 pu
    - target: ['bus[1-9]', '10']
      channels: [freq]
      start: 1.0
      kind: bias
      size: 0.05 Hz
  detector:
    use: pmu-consensus
    inputs: {frames: pmu.frames}
    threshold: 1.0
    false_alarms: 1e-09
  trusted:
    use: trusted-observer
    inputs: {measurements: pmu.frames, breakers: grid.breakers, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    load_spread: 0.1
    load_states: true
  trusted-plain:
    use: trusted-observer
    inputs: {measurements: pmu.frames, breakers: grid.breakers, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    load_spread: 0.1
    load_states: false
  cluster:
    use: cluster-observer
    inputs: {measurements: pmu.frames, breakers: grid.breakers, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    load_spread: 0.1
    suspend: 5.0
  cluster-21:
    use: cluster-observer
    inputs: {measurements: pmu.frames, breakers: grid.breakers, alarms: detector.alarms}
    untrusted: []
    hold: 2.0
    load_spread: 0.1
    count: 21
    suspend: 5.0
  naive:
    use: naive-observer
    inputs: {measurements: pmu.frames, breakers: grid.breakers}
    load_spread: 0.1
  wls:
    use: wls-estimator
    inputs: {measurements: pmu.frames, breakers: grid.breakers}
    untrusted: []
    hold: 2.0
    rate: 0.1
    threshold: 4.0
