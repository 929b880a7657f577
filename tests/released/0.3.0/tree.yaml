version: 1
duration: 8
exchange: 4
protected: [1]
federates:
  grid: {use: andes, case: kundur, rate: 10}
  rtu:
    use: rtu
    inputs: {grid: grid}
  pmu:
    use: pmu
    buses: [5, 7, 8]
    inputs: {grid: grid}
  liar:
    use: attacker
    intercept: pmu.frames
    conceal: true
    attacks:
    - {kind: waveform, target: 7, channels: vm, add: 0.05 pu, start: 3}
  ours:
    use: pmu-residual
    inputs: {frames: pmu.frames}
  mine:
    use: window-model
    model: ./tree.npz
    inputs: {frames: pmu.frames}
