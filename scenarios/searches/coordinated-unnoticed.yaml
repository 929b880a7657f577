version: 1
description: The largest error in frequency that ten PMUs can cause in `coordinated` with no alarm
scenario: coordinated
set:
  # The injection alone, with no fault, from when the detectors have settled. It has 55 s, as before.
  duration: 75 s
  federates.grid.events: []
  federates.spoofer.enabled: false
  federates.masquerade.enabled: false
  federates.injection.attacks:
    - {kind: ramp, target: &region [19, "bus2[0-4]", "bus3[3-6]"], channels: freq, start: 20 s, slope: 0}
    - {kind: bias, target: *region, channels: [va, ia], start: 20 s, size: 0}
    - {kind: bias, target: *region, channels: im, start: 20 s, size: 0}
  # These only watch, and raise no alarm.
  federates.modes.enabled: false
  federates.estimator.enabled: false
  federates.prony.enabled: false
vary:
  federates.injection.attacks[0].slope: {uniform: [0, 15 mHz/s]}
  federates.injection.attacks[1].size: {uniform: [-10 mrad, 30 mrad]}
  federates.injection.attacks[2].size: {uniform: [-0.1 pu, 0.4 pu]}
meters: 10
maximise: frequency_hz
trials: 32
confirm: 5
