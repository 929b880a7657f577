version: 1
description: A spoofed clock behind a lossy link, on the two-area grid
duration: 4.0
exchange: 1.0
seed: 1
record: [grid.buses, grid.areas, pmu.frames]
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: andes
    case: kundur
    accept: []
    engine: auto
    rate: 5.0
    max_step: 0.03333333333333333
    tolerance: 1e-06
    loads: impedance
    load_noise: 0.01
    load_memory: 10.0
    areas: {}
    events:
    - at: 1.0
      trip:
        line: ['7', '8', '2']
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
    buses: ['7', '8', '9']
    currents: true
    voltage_noise: 0.001
    current_noise: 0.005
    frequency_noise: 0.001
  spoofer:
    use: attacker
    intercept: pmu.frames
    attacks:
    - target: [bus8]
      start: 2.0
      goal: 0.0005
      strategy: rectangular
      noise: 0.0
      kind: time-shift
  link: {use: link, intercept: pmu.frames, latency: 0.1, jitter: 0.0, loss: 0.05, burst_loss: 0.0, 
      burst_length: 10.0}
  detector:
    use: pmu-residual
    inputs: {frames: pmu.frames}
    threshold: 1.0
    false_alarms: 1e-09
    most_blamed: 3
