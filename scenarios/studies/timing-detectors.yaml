version: 1
description: Every timing detector on the 39-bus grid in the field, against 100 us over 200 s on clock B
scenario: timing-spoof
set:
  # Field conditions.
  federates.grid.model_error: 3%
  federates.pmu.errors: field
  federates.pmu.filter: P
  federates.time-error.parameter_error: 0
  federates.measured.enabled: false
  federates.corrected.enabled: false
  # These read the frames ahead of the correction.
  federates.cusum: {use: clock-cusum, inputs: {servo: clock.servo}}
  federates.model-based:
    use: clock-correlation
    warm_up: 50 s
    inputs: &own {servo: clock.servo, frames: pmu.frames@pmu}
  federates.model-free: {use: clock-learned-correlation, warm_up: 50 s, inputs: *own}
  federates.auto-encoder: {use: clock-autoencoder, warm_up: 50 s, inputs: *own}
  federates.forest: {use: clock-forest, warm_up: 50 s, inputs: *own}
  federates.model-based-network: {use: clock-correlation, variant: network, warm_up: 50 s, inputs: *own}
  federates.model-free-network: {use: clock-learned-correlation, variant: network, warm_up: 50 s, inputs: *own}
  federates.auto-encoder-network: {use: clock-autoencoder, variant: network, warm_up: 50 s, inputs: *own}
  federates.forest-network: {use: clock-forest, variant: network, warm_up: 50 s, inputs: *own}
  federates.glr: {use: clock-glr, warm_up: 50 s, inputs: {servo: clock.servo}}
  federates.residual: {use: pmu-residual, inputs: {frames: pmu.frames@pmu}}
seeds: 20
cases:
  - name: one
  - name: group
    set:
      federates.spoofer.attacks[0].kind: coordinated-shift
      federates.spoofer.attacks[0].target: bus20
  - name: all
    set:
      federates.spoofer.attacks[0].kind: coordinated-shift
twins: true
calibration: {seeds: 19, false_alarm_rate: 5%, per: run}
training: {seeds: 4, cases: [one, group, all]}
