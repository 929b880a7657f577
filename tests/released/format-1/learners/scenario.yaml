version: 1
duration: 80 s
exchange: 40 s
federates:
  grid: {use: andes, case: kundur, rate: 2, max_step: 0.1 s, load_noise: 0.01}
  gps: {use: time-source, buses: &pmus [7, 8]}
  spoofer:
    use: attacker
    intercept: gps.reference
    attacks: [{kind: time-shift, target: 7, start: 50 s, duration: 20 s, goal: 100 us}]
  clock: {use: clock, inputs: {reference: gps.reference}}
  pmu: {use: pmu, buses: *pmus, inputs: {grid: grid, offset: clock.offset}}
  correlation:
    use: clock-learned-correlation
    <<: &short {warm_up: 5 s, window: 10 s, inputs: {servo: clock.servo, frames: pmu.frames}}
  autoencoder: {use: clock-autoencoder, <<: *short}
  forest: {use: clock-forest, <<: *short}
  areas: {use: linear-areas, case: two-area, rate: 5}
  telemetry: {use: area-telemetry, rate: 5, frequency_noise: 1 mHz, inputs: {grid: areas.areas}}
  agc: {use: agc, inputs: {areas: telemetry.areas}}
  lstm: {use: agc-lstm, epochs: 5, inputs: {areas: telemetry.areas, setpoints: agc}}
