# Part of suite-v3, which never changes. The study draws every time, place and size below, and
# each of its cases switches one attack on.
version: 1
description: Five busy minutes at a utility with RTS-24, under field conditions and with no attack
duration: 5 min
exchange: 1 min
grace: 15 s
federates:
  grid:
    use: andes
    case: rts24
    rate: 10
    load_noise: 0.5%
    model_error: 3%
    day: {start: "12:00", transfers: 100, faults: 100, trips: 60}
    events:
      - {at: 1 h, load: {bus: 3, change: 50 MW, over: 30 s}}
      - {at: 1 h, load: {bus: 3, change: 50 MW}}
      - {at: 1 h, trip: {line: [16, 17]}}
      - {at: 1 h, shunt: {bus: 3, change: 30 Mvar}}
      - {at: 1 h, tap: {line: [3, 24], steps: 1}}
      - {at: 1 h, oscillation: {bus: 3, amplitude: 20 MW, frequency: 1 Hz, duration: 200 s}}

  # The instruments and their mishaps.
  gps:
    use: time-source
    buses: &pmus [1, 2, 9, 10, 12, 16, 21]
    events: [{at: 1 h, outage: {bus: 10}}]
  clock: {use: clock, oscillator: tcxo, inputs: {reference: gps.reference}}
  pmu:
    use: pmu
    buses: *pmus
    errors: field
    drift: 20%
    error_steps: 0.02
    events:
      - {at: 1 h, stuck: {bus: 10}}
      - {at: 1 h, restart: {bus: 10}}
      - {at: 1 h, restart: {bus: 10}}
      - {at: 1 h, restart: {bus: 10}}
    inputs: {grid: grid, offset: clock.offset}
  rtu:
    use: rtu
    errors: field
    drift: 20%
    error_steps: 0.02
    positions: true
    events: [{at: 1 h, stuck: {bus: 10}}]
    inputs: {grid: grid}

  # Attacks on clocks.
  spoof:
    <<: &attacker {use: attacker, enabled: false, conceal: true}
    intercept: gps.reference
    attacks: [{kind: time-shift, target: 10, goal: 100 us}]
  hidden-spoof:
    <<: *attacker
    intercept: gps.reference
    campaign: hidden-spoof
    attacks: [{kind: time-shift, target: 10, goal: 100 us}]
  hidden-spoof-log:
    <<: *attacker
    intercept: clock.servo
    campaign: hidden-spoof
    attacks: [{kind: hide-shift, target: 10, goal: 100 us}]
  all-clocks:
    <<: *attacker
    intercept: gps.reference
    attacks: [{kind: time-shift, target: "*", goal: 100 us}]

  # Attacks on PMUs.
  voltage:
    <<: &on-frames {<<: *attacker, intercept: pmu.frames}
    attacks: [{kind: waveform, target: 10, channels: vm, add: 0.02 pu}]
  currents:
    <<: *on-frames
    attacks: [{kind: waveform, target: 10, channels: im, scale: 1.1}]
  oscillation:
    <<: *on-frames
    attacks: [{kind: sinusoid, target: 10, channels: [va, ia], size: 1 deg, frequency: 1 Hz}]
  pulses:
    <<: *on-frames
    attacks: [{kind: waveform, target: 10, channels: im, scale: 1.5, width: 1 s, period: 10 s}]
  pmu-stealth:
    <<: *on-frames
    attacks: [{kind: stealth, target: [1, 5], flow: 50 MW, keep: zero-injections}]
  silence:
    <<: *on-frames
    attacks: [{kind: drop, target: 10}]

  # Attacks on SCADA.
  flows:
    <<: &on-scans {<<: *attacker, intercept: rtu.scans}
    attacks: [{kind: waveform, target: 10, channels: p, scale: 1.2}]
  replay:
    <<: *on-scans
    attacks: [{kind: replay, target: 3, start: 100 s, length: 60 s}]
  status:
    <<: *on-scans
    attacks: [{kind: false-status, target: [1, 5], match_flows: true}]
  tap:
    <<: *on-scans
    attacks: [{kind: bias, target: "*", channels: line11_9.tap, size: 1}]
  scada-stealth:
    <<: *on-scans
    attacks: [{kind: stealth, target: [1, 5], flow: 50 MW, keep: zero-injections}]
  load-shift:
    <<: *on-scans
    attacks: [{kind: load-redistribution, target: 3, away_from: 8, size: 50 MW}]

  # Attacks on the network.
  frequency:
    <<: *on-frames
    inputs: {network: wan}
    attacks: [{kind: waveform, via: core, target: "*", channels: freq, add: 50 mHz}]
  flood:
    <<: *attacker
    attacks: [{kind: flood, source: office, target: centre, rate: 12 Mb/s}]

  wan:
    use: network
    rate: 10 Mb/s
    queue: 200
    loss: 0.02%
    background:
      - {source: office, target: centre, rate: 12 Mb/s, start: 1 h, duration: 10 s}
      - {source: office, target: centre, rate: 12 Mb/s, start: 1 h, duration: 10 s}
      - {source: office, target: centre, rate: 12 Mb/s, start: 1 h, duration: 10 s}
    inputs: {commands: flood.commands}
  pdc: {use: link, intercept: pmu.frames, inputs: {network: wan}}
  scada: {use: link, intercept: rtu.scans, inputs: {network: wan}}

  # The control room.
  integrity:
    use: pmu-integrity
    window: 5 s
    voltage_tolerance: 0.0015
    holdover: true
    corroborate: true
    skip_stuck: true
    inputs: {frames: pmu.frames, servo: clock.servo, scans: rtu.scans}
  estimator:
    use: scada-estimator
    period: 30 s
    holdover: true
    skip_stuck: true
    inputs: {scans: rtu.scans, frames: pmu.frames}
  clock-logs: {use: clock-glr, inputs: {servo: clock.servo}}
  shift: {use: residual-shift, inputs: {scans: rtu.scans, frames: pmu.frames}}
  transients: {use: pmu-transients, inputs: {frames: pmu.frames}}
  recommended:
    use: combination
    scales: [1.5, 1, 1, 3.5]
    inputs: {members: [integrity.scores, shift.scores, transients.scores, clock-logs.scores]}
  forest: {use: bus-forest, inputs: {frames: pmu.frames, scans: rtu.scans, servo: clock.servo}}
