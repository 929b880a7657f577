version: 1
description: "`coordinated-field` with defences that only detect and withhold, which one PMU can defeat"
extends: coordinated-field
federates:
  rtu: {enabled: false}
  # The AGC gets each frame only once the detectors have had time to judge it.
  buffer: {latency: 3 s, wait: null}
  quarantine: {enabled: true}
  telemetry:
    quorum: 0.6666666666666666
    both_ends: true
    bridge: true
    inputs: {alarms: load-shift.alarms}
