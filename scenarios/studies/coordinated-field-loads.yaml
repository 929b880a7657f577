version: 1
description: The tie flow that a false shift of load moves in `coordinated-field`, if spread over every load
scenario: coordinated-field
set:
  # The injection alone, with no fault. Area 1 seems to gain what the other two lose.
  federates.grid.events: []
  federates.spoofer.enabled: false
  federates.masquerade.enabled: false
  federates.injection.attacks:
    - kind: load-redistribution
      target: [4, 7, 8, 12, 31, 39]
      away_from: [3, 15, 16, 18, 20, 21, 23, 24, 25, 26, 27, 28, 29]
      size: 60 MW
      start: 15 s
      over: 20 s
seeds: [201, 202, 203, 204, 205, 206, 207, 208, 209, 210]
twins: true
sweep:
  federates.injection.attacks[0].size: [60 MW, 70 MW, 100 MW]
