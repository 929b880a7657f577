version: 1
description: The coordinated attack with real instruments, careful attackers, and a vote as the defence
duration: 160 s
exchange: 1 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39-3area-light
    rate: 30
    load_noise: 0.01
    model_error: 3%
    inputs: {commands: agc.setpoints}
    events:
      - {at: 80 s, fault: {bus: 26, duration: 0.1 s, reactance: 0.02}}
      - {at: 80.1 s, trip: {line: [26, 28]}}
  gps: {use: time-source}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, rate: 10, errors: field, filter: P, inputs: {grid: grid, offset: clock.offset}}
  rtu: {use: rtu, errors: field, inputs: {grid: grid}}

  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: 14, start: 20 s, duration: 30 s, goal: 100 us}
  masquerade:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: masquerade, target: [29, 38], start: 75 s, duration: 30 s, frequency: 0.64 Hz, damping: 5%, apparent: 15%}
  # A false frequency that leaves every phasor alone, and a false tie flow that fits the network.
  injection:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: ramp, target: [19, "bus2[0-4]", "bus3[3-6]"], channels: freq, start: 105 s, slope: 8 mHz/s}
      - {kind: stealth, target: 14, angle: 50 mrad, start: 105 s, over: 20 s, keep: [frequency, zero-injections]}

  # The detectors tell the operator. The AGC does not depend on them.
  time-error: {use: time-error, intercept: pmu.frames, inputs: {servo: clock.servo}}
  integrity: {use: pmu-integrity, inputs: {frames: pmu.frames@time-error, servo: clock.servo}}
  load-shift: {use: load-shift, inputs: {frames: pmu.frames@time-error}}
  # A concentrator, so that one slow clock cannot hold up the other PMUs' frames.
  buffer: {use: link, intercept: pmu.frames, wait: 100 ms}
  # Off, since an attacker can get honest PMUs blamed. `coordinated-quarantine` has it on.
  quarantine:
    use: quarantine
    enabled: false
    intercept: pmu.frames
    inputs: {alarms: [integrity.alarms, load-shift.alarms]}

  # The control room. Its defence is that PMUs and RTUs vote on all that the AGC reads.
  telemetry:
    use: pmu-areas
    flows: currents
    frequency: median
    quorum: 0
    both_ends: vote
    inputs: {frames: pmu.frames, scans: rtu.scans}
  agc: {use: agc, inputs: {areas: telemetry.areas}}

# This run is the defended one. These run beside it.
compare:
  clean:
    federates.spoofer.enabled: false
    federates.masquerade.enabled: false
    federates.injection.enabled: false
  undefended:
    federates.time-error.enabled: false
    federates.integrity.enabled: false
    federates.load-shift.enabled: false
    federates.buffer.enabled: false
    federates.quarantine.enabled: false
    federates.telemetry.frequency: mean
    federates.telemetry.both_ends: false
    federates.telemetry.bridge: false
