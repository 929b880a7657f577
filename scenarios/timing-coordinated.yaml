version: 1
extends: timing-spoof
description: Every PMU is shifted alike, which the estimator cannot see and the clocks together can
federates:
  spoofer:
    attacks:
      - {kind: coordinated-shift, target: bus4, start: 260 s, duration: 200 s, goal: 100 us, noise: 10%}
  # The threshold clears the wander of honest B clocks, as the timing-detectors study finds it.
  residual: {use: pmu-residual, threshold: 3.7, inputs: {frames: pmu.frames@pmu}}
