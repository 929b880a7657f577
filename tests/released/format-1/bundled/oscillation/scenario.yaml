version: 1
description: Oscillation monitors on a lightly damped 39-bus grid, with injections at two PMUs
duration: 15.0
exchange: 5.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: ieee39-light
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
    - at: 5.0
      fault: {bus: '24', duration: 0.1, reactance: 0.01, resistance: 0.0}
    - at: 12.0
      load: {bus: '21', change: 82.2 MW, reactive: 11.5 Mvar, over: 10.0}
    - at: 25.0
      trip:
        line: ['16', '17']
    - at: 30.0
      reclose:
        line: ['16', '17']
    - at: 45.0
      load: {bus: '4', change: 100.0 MW, reactive: 18.4 Mvar, over: 5.0}
  truth:
    use: modes
    inputs: {breakers: grid.breakers}
    most: 12
  pmu:
    use: pmu
    inputs: {grid: grid}
    buses: ['15', '16', '17', '29', '30', '35', '37', '38', '39']
    currents: false
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['16']
      channels: [va]
      start: 7.0
      duration: 5.0
      kind: noise
      size: 0.0523598775598299 rad
    - target: ['16']
      start: 22.0
      duration: 5.0
      frequency: 0.7
      gain: 10.0
      kind: burst
    - target: ['16']
      channels: [va]
      start: 44.0
      duration: 5.0
      kind: sinusoid
      size: 0.00523598775598299 rad
      frequency: 0.67
      phase: 0.0
    - target: ['17']
      start: 48.0
      duration: 7.0
      frequency: 0.64
      gain: 1.0
      kind: look-alike
      damping: 0.05
    - target: ['17']
      start: 55.0
      duration: 5.0
      kind: delay
      by: 15.0
  tfmp:
    use: tfmp
    inputs: {frames: pmu.frames}
    threshold: 1.0
    quantity: va
    frequencies: []
    gate: true
  baf:
    use: baf
    inputs: {frames: pmu.frames}
    threshold: 1.0
    quantity: va
    frequencies: []
    gate: true
    variant: exact
    delivery: 0.8
  prony:
    use: prony
    inputs: {frames: pmu.frames}
    pmu: '16'
    quantity: va
    window: 9.5
    order: 20
