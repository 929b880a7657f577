version: 1
description: Both variants of the observers in the field, with late reports, a tap and a false breaker
duration: 60 s
exchange: 5 s
seed: 1
federates:
  grid:
    use: andes
    case: rts24
    load_noise: 0.01
    model_error: 3%
    events:
      - {at: 8 s, trip: {line: [16, 17]}}
      - {at: 16 s, tap: {line: [3, 24], steps: 2}}
      - {at: 22 s, reclose: {line: [16, 17]}}
      - {at: 28 s, load: {bus: 3, change: 50 MW}}
  pmu:
    use: pmu
    buses: [1, 2, 5, 8, 9, 10, 11, 12, 13, 14, 15, 16, 19, 21, 23]
    errors: field
    filter: P
    inputs: {grid: grid}
  rtu: {use: rtu, errors: field, positions: true, inputs: {grid: grid}}
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks: &lie
      - {kind: false-status, target: [14, 16], start: 40 s}
  scada-attacker: {use: attacker, intercept: rtu.scans, attacks: *lie}
  pmu-link: {use: link, intercept: pmu.frames, latency: 50 ms, loss: 1%}
  scada-link: {use: link, intercept: rtu.scans, latency: 1 s}
  detector: {use: pmu-integrity, inputs: {frames: pmu.frames, scans: rtu.scans}}
  trusted:
    use: trusted-observer
    variant: network
    inputs: &inputs {measurements: pmu.frames, breakers: rtu.scans, alarms: detector.alarms}
  cluster: {use: cluster-observer, variant: network, inputs: *inputs}
  trusted-paper: {use: trusted-observer, quick_gaps: true, inputs: *inputs}
  cluster-paper: {use: cluster-observer, quick_gaps: true, inputs: *inputs}
