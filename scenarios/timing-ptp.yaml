version: 1
description: PTP under linuxptp, with a delay attack at bus 5 and jamming at bus 8
duration: 200 s
exchange: 10 s
seed: 1
federates:
  grid: {use: andes, case: kundur, rate: 10, max_step: 0.1 s, load_noise: 0.01}
  ptp: {use: time-source, kind: ptp, path_delay: 20 us, asymmetry: 400 ns, jitter: 100 ns}
  attacker:
    use: attacker
    intercept: ptp.reference
    attacks:
      - {kind: jam, target: bus8, start: 30 s, duration: 150 s}
      - {kind: ptp-delay, target: bus5, start: 60 s, over: 30 s, by: 200 us}
  clock:
    use: clock
    oscillator: B
    servo: linuxptp
    inputs: {reference: ptp.reference}
  pmu: {use: pmu, inputs: {grid: grid, offset: clock.offset}}
  time-error: {use: time-error, intercept: pmu.frames, inputs: {servo: clock.servo}}
  corrected: {use: vector-error, inputs: {frames: pmu.frames, grid: grid}}
