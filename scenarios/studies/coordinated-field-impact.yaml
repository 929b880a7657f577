version: 1
description: How much of a false frequency, and of a = Hc at bus 14, the defences of `coordinated-field` remove
scenario: coordinated-field
set:
  # Each attack alone, for 55 s. The fault comes in the middle of it.
  duration: 70 s
  federates.grid.events[0].at: 40 s
  federates.grid.events[1].at: 40.1 s
  federates.spoofer.enabled: false
  federates.masquerade.enabled: false
seeds: [101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
        111, 112, 113, 114, 115, 116, 117, 118, 119, 120]
twins: true
sweep:
  federates.injection.attacks:
    - [{kind: ramp, target: [19, "bus2[0-4]", "bus3[3-6]"], channels: freq, start: 15 s, slope: 8 mHz/s}]
    - [{kind: stealth, target: 14, angle: 50 mrad, start: 15 s}]
cases:
  - name: defended
  - name: undefended
    set:
      federates.time-error.enabled: false
      federates.integrity.enabled: false
      federates.load-shift.enabled: false
      federates.buffer.enabled: false
      federates.quarantine.enabled: false
      federates.telemetry.frequency: mean
      federates.telemetry.both_ends: false
      federates.telemetry.bridge: false
