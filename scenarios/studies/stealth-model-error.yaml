version: 1
description: How well a stealth attacker must know the line data to stay unseen
scenario:
  duration: 24 s
  exchange: 24 s
  federates:
    grid: {use: andes, case: ieee39, rate: 10, max_step: 0.05 s, load_noise: 0.1%}
    pmu: {use: pmu, inputs: {grid: grid}}
    rtu: {use: rtu, inputs: {grid: grid}}
    attacker:
      use: attacker
      intercept: pmu.frames
      attacks: [{kind: stealth, target: [16, 17], flow: 100 MW, start: 8 s}]
cases:
  - name: PMUs
    set:
      federates.rtu.enabled: false
      federates.detector: {use: pmu-residual, inputs: {frames: pmu.frames}}
  - name: RTUs
    set:
      federates.pmu.enabled: false
      federates.attacker.intercept: rtu.scans
      federates.detector: {use: scada-estimator, inputs: {scans: rtu.scans}}
sweep:
  federates.attacker.attacks[0].model_error: [0%, 3%, 10%, 30%]
seeds: 10
twins: true
