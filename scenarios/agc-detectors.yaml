version: 1
extends: agc-ramp
description: The AGC detectors learn for five minutes, then face a false ramp in one area
duration: 360 s
exchange: 2 s
federates:
  attacker:
    attacks:
      - {kind: ramp, target: area1, start: 300 s, slope: 15 mHz/s}
  # The thresholds are those that the study agc-ranking finds for 5% false alarms per run.
  mle: {use: agc-mle, threshold: 23.4, history: 230 s, inputs: &agc {areas: telemetry.areas, setpoints: agc}}
  uio: {use: agc-uio, threshold: 4.8, history: 290 s, inputs: *agc}
  kalman: {use: agc-kalman, threshold: 8.8, warm_up: 290 s, inputs: *agc}
  glr: {use: agc-glr, threshold: 6.0, warm_up: 290 s, inputs: *agc}
  # It must be trained first, which that study does.
  lstm: {use: agc-lstm, inputs: *agc, enabled: false}
