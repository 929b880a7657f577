version: 1
extends: agc-ramp
description: The AGC detectors learn for five minutes, then face a false ramp in one area
duration: 360 s
exchange: 2 s
federates:
  attacker:
    attacks:
      - {kind: ramp, target: area1, start: 300 s, slope: 15 mHz/s}
  mle: {use: agc-mle, history: 230 s, inputs: &agc {areas: telemetry.areas, setpoints: agc}}
  uio: {use: agc-uio, history: 290 s, inputs: *agc}
  kalman: {use: agc-kalman, warm_up: 290 s, inputs: *agc}
  glr: {use: agc-glr, warm_up: 290 s, inputs: *agc}
  # It must be trained first, which the study agc-ranking does.
  lstm: {use: agc-lstm, inputs: *agc, enabled: false}
