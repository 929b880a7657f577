version: 1
description: A spoofed GPS clock at bus 16, with a harmless line trip before it
duration: 4.0
exchange: 1.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: ieee39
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
    - at: 1.0
      trip:
        line: ['16', '17']
  gps: {use: time-source, kind: gps, rate: 1.0, jitter: 5e-08}
  clock:
    use: clock
    inputs: {reference: gps.reference}
    oscillator: A
    servo: ptpd
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
    - target: [bus16]
      start: 0.0
      duration: 4.0
      goal: 0.0005
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  detector:
    use: pmu-residual
    inputs: {frames: pmu.frames}
    threshold: 1.0
    false_alarms: 1e-09
    most_blamed: 3
