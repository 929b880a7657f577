version: 1
description: The largest error in frequency that false frequencies and angles cause in `coordinated-field`
scenario: coordinated-field
set:
  # The injection alone, with no fault, from when the detectors have settled.
  duration: 55 s
  federates.grid.events: []
  federates.spoofer.enabled: false
  federates.masquerade.enabled: false
  federates.injection.attacks:
    - {kind: bias, target: 1, channels: freq, start: 12 s, size: 0}
    - {kind: time-shift, target: 1, start: 12 s, duration: 60 s, goal: 0}
vary:
  federates.injection.attacks[0].target:
    # Area 3, then area 2 as well, then the whole grid.
    - [16]
    - [15, 16, 19, "bus2[0-4]", "bus3[3-6]"]
    - ["bus[1-3]", "bus1[5-9]", "bus2?", 30, "bus3[3-8]"]
    - ["*"]
  federates.injection.attacks[1].target: {same: "federates.injection.attacks[0].target"}
  federates.injection.attacks[0].size: {log_uniform: [1 mHz, 200 mHz]}
  # The angles turn at just the rate that the false frequency claims.
  federates.injection.attacks[1].goal:
    log_uniform: [-1 ms, -200 ms]
    in_step_with: federates.injection.attacks[0].size
meters: [12, 25, 39]
maximise: frequency_hz
harm: all
trials: 16
confirm: 5
