version: 1
description: Every PMU detector on the 39-bus grid, under ideal and under field conditions
scenario: field
set:
  duration: 40 s
  exchange: 40 s
  federates.grid.events:
    - {at: 12 s, fault: {bus: 14, duration: 0.1 s, reactance: 0.02}}
    - {at: 12.1 s, trip: {line: [14, 15]}}
  federates.spoofer.enabled: false
  federates.injector: {use: attacker, intercept: pmu.frames, enabled: false}
  federates.detector.enabled: false
  federates.integrity: {use: pmu-integrity, inputs: &both {frames: pmu.frames, servo: clock.servo}}
  federates.time-error: {use: time-error, inputs: *both}
  federates.residual: {use: pmu-residual, inputs: &frames {frames: pmu.frames}}
  federates.consensus: {use: pmu-consensus, inputs: *frames}
  federates.tfmp: {use: tfmp, inputs: *frames}
  federates.baf: {use: baf, inputs: *frames}
seeds: 5
twins: true
cases:
  - name: field spoof
    set: &spoof
      federates.spoofer.enabled: true
      federates.spoofer.attacks:
        - {kind: time-shift, target: 16, start: 18 s, duration: 20 s, goal: 20 us}
  - name: field voltage
    set: &voltage
      federates.injector.enabled: true
      federates.injector.attacks:
        - {kind: bias, target: 21, channels: vm, start: 18 s, size: 0.002 pu}
  - name: field frequency
    set: &frequency
      federates.injector.enabled: true
      federates.injector.attacks:
        - {kind: ramp, target: 3, channels: freq, start: 18 s, slope: 2 mHz/s}
  - name: field breaker
    set: &breaker
      federates.injector.enabled: true
      federates.injector.attacks:
        - {kind: scale, target: 26, channels: line26_27.closed, start: 18 s, factor: 0}
  - name: ideal spoof
    scenario: demo
    set: *spoof
  - name: ideal voltage
    scenario: demo
    set: *voltage
  - name: ideal frequency
    scenario: demo
    set: *frequency
  - name: ideal breaker
    scenario: demo
    set: *breaker
