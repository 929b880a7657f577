version: 1
description: The most tie-line power that false data which fits the network moves in `coordinated-field`
scenario: coordinated-field
set:
  # The injection alone, with no fault, from when the detectors have settled.
  duration: 55 s
  federates.grid.events: []
  federates.spoofer.enabled: false
  federates.masquerade.enabled: false
  federates.injection.attacks:
    - {kind: stealth, target: 14, angle: 0, start: 12 s}
vary:
  # Either end of any tie-line. It holds the fewest meters that hide this.
  federates.injection.attacks[0].target: [1, 3, 4, 14, 15, 16, 17, 39]
  federates.injection.attacks[0].angle: {log_uniform: [1 mrad, 100 mrad]}
  federates.injection.attacks[0].over: {uniform: [0, 40 s]}
  federates.injection.attacks[0].keep: [[frequency], [frequency, zero-injections]]
meters: [4, 12]
maximise: tie_line_pu
harm: all
trials: 32
confirm: 5
