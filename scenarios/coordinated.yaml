version: 1
description: A clock spoof, a damping masquerade and a regional injection at once, amid a real fault
duration: 160 s
exchange: 1 s
seed: 1
federates:
  grid:
    use: andes
    case: ieee39-3area-light
    rate: 10
    load_noise: 0.01
    inputs: {commands: agc.setpoints}
    events:
      - {at: 80 s, fault: {bus: 26, duration: 0.1 s, reactance: 0.02}}
      - {at: 80.1 s, trip: {line: [26, 28]}}
  modes: {use: modes, inputs: {breakers: grid.breakers}}
  gps: {use: time-source}
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, inputs: {grid: grid, offset: clock.offset}}

  # Bus 14 is at one end of a tie-line, so its clock error reads as power.
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks:
      - {kind: time-shift, target: 14, start: 20 s, duration: 30 s, goal: 100 us}
  # The ring-down after the fault seems to die out three times as fast as it does.
  masquerade:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: masquerade, target: [29, 38], start: 75 s, duration: 30 s, frequency: 0.64 Hz, damping: 5%, apparent: 15%}
  # False currents blind the estimator, and a false frequency makes the AGC shed generation.
  injection:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: bias, target: &region [19, "bus2[0-4]", "bus3[3-6]"], channels: im, start: 105 s, size: 0.4 pu}
      - {kind: ramp, target: *region, channels: freq, start: 105 s, slope: 8 mHz/s}

  # The defences. Clock errors are corrected, and whatever is still blamed after that is withheld.
  clock-glr: {use: clock-glr, warm_up: 15 s, inputs: {servo: clock.servo}}
  time-error: {use: time-error, intercept: pmu.frames, inputs: {servo: clock.servo}}
  consensus: {use: pmu-consensus, inputs: {frames: pmu.frames@time-error}}
  tfmp:
    use: tfmp
    pmus: [15, 16, 17, 29, 30, 35, 37, 38, 39]
    inputs: {frames: pmu.frames@time-error}
  quarantine:
    use: quarantine
    intercept: pmu.frames
    inputs: {alarms: [consensus.alarms, tfmp.alarms]}
  cross-check:
    use: agc-cross-check
    power_tolerance: 30 MW  # flows worked out from angles are noisy
    inputs: {areas: telemetry.areas, reference: pmu.frames}

  # The control room.
  telemetry: {use: pmu-areas, flows: angles, inputs: {frames: pmu.frames}}
  agc:
    use: agc
    confirmation: 1 s
    switching_grace: 10 s
    resume_after: 5 s
    inputs: {areas: telemetry.areas, breakers: grid.breakers, alarms: cross-check.alarms}
  estimator:
    use: trusted-observer
    inputs:
      measurements: pmu.frames
      breakers: grid.breakers
      alarms: [consensus.alarms, tfmp.alarms]
  prony: {use: prony, pmu: 38, inputs: {frames: pmu.frames}}

# This run is the defended one. These run beside it.
compare:
  clean:
    federates.spoofer.enabled: false
    federates.masquerade.enabled: false
    federates.injection.enabled: false
  undefended: &undefended
    federates.clock-glr.enabled: false
    federates.time-error.enabled: false
    federates.consensus.enabled: false
    federates.tfmp.enabled: false
    federates.quarantine.enabled: false
    federates.cross-check.enabled: false
  spoof-alone:
    <<: *undefended
    federates.masquerade.enabled: false
    federates.injection.enabled: false
