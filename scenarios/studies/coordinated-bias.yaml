version: 1
description: What the defences of `coordinated` remove with and without the bias that gives its attacker away
scenario: coordinated
set:
  # These only watch, and act on nothing.
  federates.modes.enabled: false
  federates.estimator.enabled: false
  federates.prony.enabled: false
seeds: [101, 102, 103, 104, 105, 106, 107, 108, 109, 110]
twins: true
sweep:
  federates.injection.attacks[0].size: [0.4 pu, 0 pu]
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
