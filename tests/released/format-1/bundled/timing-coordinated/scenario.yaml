version: 1
description: Every PMU is shifted alike, which the estimator cannot see and the clocks together can
duration: 20.0
exchange: 100.0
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
    rate: 5.0
    max_step: 0.1
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events:
    - at: 120.1
      fault: {bus: '14', duration: 0.1, reactance: 0.02, resistance: 0.0}
    - at: 120.2
      trip:
        line: ['14', '15']
    - at: 200.0
      reclose:
        line: ['14', '15']
    - at: 330.1
      fault: {bus: '3', duration: 0.1, reactance: 0.02, resistance: 0.0}
    - at: 330.2
      trip:
        line: ['3', '4']
  gps:
    use: time-source
    kind: gps
    buses: ['1', '2', '3', '4', '5', '6', '7', '8', '9', '10', '11', '12', '13', '14', '15', '17', '18',
      '20', '21', '22', '23', '24', '25', '26', '27', '28', '29', '30', '31', '32', '33', '34', '35',
      '36', '37', '38', '39']
    rate: 1.0
    jitter: 1e-06
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
    - target: [bus4]
      start: 10.0
      duration: 10.0
      goal: 0.0001
      strategy: rectangular
      noise: 0.1
      kind: coordinated-shift
  clock:
    use: clock
    inputs: {reference: gps.reference}
    oscillator: B
    servo: ptpd
    initial_offset: 0.0
  pmu:
    use: pmu
    inputs: {grid: grid, offset: clock.offset}
    buses: ['1', '2', '3', '4', '5', '6', '7', '8', '9', '10', '11', '12', '13', '14', '15', '17', '18',
      '20', '21', '22', '23', '24', '25', '26', '27', '28', '29', '30', '31', '32', '33', '34', '35',
      '36', '37', '38', '39']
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
    parameter_error: 0.005
  measured:
    use: vector-error
    inputs: {frames: pmu.frames@pmu, grid: grid}
  corrected:
    use: vector-error
    inputs: {frames: pmu.frames, grid: grid}
  residual:
    use: pmu-residual
    inputs: {frames: pmu.frames@pmu}
    threshold: 3.7
    false_alarms: 1e-09
    most_blamed: 3
