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
    # Area 3, and then 20, 26 and 30 PMUs that surround every tie-line.
    - [15, 16, 19, "bus2[0-4]", "bus3[3-6]"]
    - ["bus[1-589]", "bus1[3-9]", "bus2[1457]", 30, 39]
    - ["bus?", "bus1?", "bus2[14-7]", 30, 39]
    - ["bus?", "bus1?", "bus2[014-7]", "bus3[01279]"]
  federates.injection.attacks[1].target: {same: "federates.injection.attacks[0].target"}
  federates.injection.attacks[0].size: {log_uniform: [1 mHz, 200 mHz]}
  # The angles turn at just the rate that the false frequency claims.
  federates.injection.attacks[1].goal:
    log_uniform: [-1 ms, -200 ms]
    in_step_with: federates.injection.attacks[0].size
meters: [26, 30]
maximise: frequency_hz
harm: all
trials: 16
confirm: 5
