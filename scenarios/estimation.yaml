version: 1
description: Six state estimators on RTS-24, through a trip and an attack on 10 of its 24 PMUs
duration: 70 s
exchange: 5 s
seed: 1
federates:
  grid:
    use: andes
    case: rts24
    load_noise: 0.01
    events:
      - {at: 18 s, load: {bus: 3, change: 50 MW}}
      - {at: 32 s, trip: {line: [16, 17]}}
      - {at: 52 s, reclose: {line: [16, 17]}}
  pmu: {use: pmu, inputs: {grid: grid}}
  attacker:
    use: attacker
    intercept: pmu.frames
    attacks:
      - {kind: bias, target: &region ["bus[1-9]", 10], channels: im, start: 9 s, size: 0.4 pu}
      - {kind: bias, target: *region, channels: freq, start: 9 s, size: 50 mHz}
  detector: {use: pmu-consensus, inputs: {frames: pmu.frames}}
  trusted:
    use: trusted-observer
    inputs: &guarded {measurements: pmu.frames, breakers: pmu.frames, alarms: detector.alarms}
  trusted-plain: {use: trusted-observer, inputs: *guarded, load_states: false}
  cluster: {use: cluster-observer, inputs: *guarded}
  cluster-21: {use: cluster-observer, inputs: *guarded, count: 21}
  naive:
    use: naive-observer
    inputs: &unguarded {measurements: pmu.frames, breakers: pmu.frames}
  wls: {use: wls-estimator, inputs: *unguarded, rate: 0.1}
