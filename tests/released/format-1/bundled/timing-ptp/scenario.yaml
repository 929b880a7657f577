version: 1
description: PTP under linuxptp, with a delay attack at bus 5 and jamming at bus 8
duration: 50.0
exchange: 10.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: kundur
    accept: []
    engine: auto
    rate: 10.0
    max_step: 0.1
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events: []
  ptp: {use: time-source, kind: ptp, rate: 1.0, jitter: 1e-07, path_delay: 2e-05, asymmetry: 4e-07}
  attacker:
    use: attacker
    intercept: ptp.reference
    attacks:
    - target: [bus8]
      start: 20.0
      duration: 150.0
      kind: jam
    - target: [bus5]
      start: 25.0
      kind: ptp-delay
      by: 0.0002
      direction: from-master
      over: 30.0
  clock:
    use: clock
    inputs: {reference: ptp.reference}
    oscillator: B
    servo: linuxptp
    initial_offset: 0.003
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  time-error:
    use: time-error
    inputs: {servo: clock.servo}
    intercept: pmu.frames
    threshold: 1.0
    tolerance: 1e-05
    parameter_error: 0.0
  corrected:
    use: vector-error
    inputs: {frames: pmu.frames, grid: grid}
