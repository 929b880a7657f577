version: 1
description: How much of the coordinated attack's physical impact the defences remove
scenario: coordinated
set:
  # These only watch, and act on nothing.
  federates.modes.enabled: false
  federates.estimator.enabled: false
  federates.prony.enabled: false
seeds: [101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
        111, 112, 113, 114, 115, 116, 117, 118, 119, 120]
twins: true
cases:
  - name: defended
  - name: undefended
    set:
      federates.clock-glr.enabled: false
      federates.time-error.enabled: false
      federates.consensus.enabled: false
      federates.tfmp.enabled: false
      federates.quarantine.enabled: false
      federates.cross-check.enabled: false
