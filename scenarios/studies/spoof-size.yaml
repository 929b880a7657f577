version: 1
description: How small a clock spoof the PMU residual test still finds on the 39-bus grid
scenario: demo
set:
  exchange: 20 s  # nothing feeds back, so large blocks give the same numbers faster
seeds: 20
sweep:
  federates.spoofer.attacks[0].goal: [2 us, 5 us, 8 us, 15 us, 100 us]
twins: true
