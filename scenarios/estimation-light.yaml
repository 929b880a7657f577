version: 1
description: The 68-state model of RTS-24, with a known attack on every state of its 138 kV buses
duration: 250 s
exchange: 50 s
seed: 2
federates:
  grid:
    use: structure-preserving
    case: rts24
    load_noise: 0.003
    events:
      - {at: 20 s, load: {bus: 3, change: 10 MW}}
      - {at: 200 s, load: {bus: 3, change: -10 MW}}
  meter: {use: bus-meter, inputs: {grid: grid}, frequency_noise: 0.1 mHz, power_noise: 0.0003}
  attacker:
    use: attacker
    intercept: meter.states
    attacks:
      - {kind: bias, target: &region ["bus[1-9]", 10], channels: freq, start: 10 s, size: 30 mHz}
      - {kind: bias, target: *region, channels: [p, pm, valve], start: 10 s, size: 5 MW}
  trusted:
    use: trusted-observer
    inputs: &inputs {measurements: meter.states}
    untrusted: &known [{target: *region, start: 10 s}]
  trusted-plain: {use: trusted-observer, inputs: *inputs, untrusted: *known, load_states: false}
  cluster: {use: cluster-observer, inputs: *inputs, untrusted: *known}
  naive: {use: naive-observer, inputs: *inputs}
