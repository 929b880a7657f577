version: 1
description: Serves 39 PMUs, one with a spoofed clock, over C37.118 in real time
duration: 1.0
exchange: 0.1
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
    events: []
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
      start: 20.0
      duration: 20.0
      goal: 0.0005
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  server:
    use: c37118-server
    inputs: {frames: pmu.frames}
    host: 127.0.0.1
    port: 14712
    protocols: [tcp, udp]
    id: 1
    standard: 2011
    numbers: float
    phasors: polar
    buffer: 0.1
