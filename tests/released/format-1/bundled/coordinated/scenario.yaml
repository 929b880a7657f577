version: 1
description: A clock spoof, a damping masquerade and a regional injection at once, amid a real fault
duration: 20.0
exchange: 1.0
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    inputs: {commands: agc.setpoints}
    case: ieee39-3area-light
    accept: []
    engine: auto
    rate: 10.0
    max_step: 0.03333333333333333
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events:
    - at: 8.0
      fault: {bus: '26', duration: 0.1, reactance: 0.02, resistance: 0.0}
    - at: 8.1
      trip:
        line: ['26', '28']
  modes:
    use: modes
    inputs: {breakers: grid.breakers}
    most: 12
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
    - target: ['14']
      start: 5.0
      duration: 10.0
      goal: 0.0001
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  masquerade:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['29', '38']
      start: 7.0
      duration: 30.0
      frequency: 0.64
      kind: masquerade
      damping: 0.05
      apparent: 0.15
  injection:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: ['19', 'bus2[0-4]', 'bus3[3-6]']
      channels: [im]
      start: 17.0
      kind: bias
      size: 0.4 pu
    - target: ['19', 'bus2[0-4]', 'bus3[3-6]']
      channels: [freq]
      start: 17.0
      kind: ramp
      slope: 0.008 Hz/s
  clock-glr:
    use: clock-glr
    inputs: {servo: clock.servo}
    threshold: 5.5
    warm_up: 15.0
    phase_noise: 2.2e-06
  time-error:
    use: time-error
    inputs: {servo: clock.servo}
    intercept: pmu.frames
    threshold: 1.0
    tolerance: 1e-05
    parameter_error: 0.0
  consensus:
    use: pmu-consensus
    inputs: {frames: pmu.frames@time-error}
    threshold: 1.0
    false_alarms: 1e-09
  tfmp:
    use: tfmp
    inputs: {frames: pmu.frames@time-error}
    threshold: 1.0
    pmus: ['15', '16', '17', '29', '30', '35', '37', '38', '39']
    quantity: va
    frequencies: []
    gate: true
  quarantine:
    use: quarantine
    inputs:
      alarms: [consensus.alarms, tfmp.alarms]
    intercept: pmu.frames
    hold: 5.0
  cross-check:
    use: agc-cross-check
    inputs: {areas: telemetry.areas, reference: pmu.frames}
    threshold: 1.0
    window: 3.0
    frequency_tolerance: 0.01
    power_tolerance: 30.0 MW
  telemetry:
    use: pmu-areas
    inputs: {frames: pmu.frames}
    flows: angles
    areas: {}
  agc:
    use: agc
    inputs: {areas: telemetry.areas, breakers: grid.breakers, alarms: cross-check.alarms}
    period: 0.2
    participation: {}
    ace_limit: 100.0 MW
    confirmation: 1.0
    switching_grace: 10.0
    resume_after: 5.0
  estimator:
    use: trusted-observer
    inputs:
      measurements: pmu.frames
      breakers: grid.breakers
      alarms: [consensus.alarms, tfmp.alarms]
    untrusted: []
    hold: 2.0
    load_spread: 0.1
    load_states: true
  prony:
    use: prony
    inputs: {frames: pmu.frames}
    pmu: '38'
    quantity: va
    window: 9.5
    order: 20
