version: 1
description: Every AGC detector on the three-area 39-bus grid, at 5% false alarms per run
scenario: agc-detectors
set:
  # The attacks get 30 s, which is before any of them takes the frequency to 59.8 Hz.
  duration: 330 s
  federates.lstm.enabled: true
  # Field conditions.
  federates.grid.model_error: 3%
  federates.pmu.errors: field
  federates.pmu.filter: P
  federates.rtu: {use: rtu, errors: field, inputs: {grid: grid}}
  federates.mle-network:
    use: agc-mle
    variant: network
    history: 230 s
    inputs: {areas: telemetry.areas, setpoints: agc}
  federates.mle-scans:
    use: agc-mle
    variant: network
    history: 230 s
    inputs: {areas: telemetry.areas, setpoints: agc, scans: rtu.scans}
seeds: [101, 102, 103, 104, 105, 106, 107, 108, 109, 110,
        111, 112, 113, 114, 115, 116, 117, 118, 119, 120]
twins: true
cases:
  - name: single ramp
  - name: coordinated ramp
    set:
      federates.attacker.attacks: [{kind: coordinated-ramp, start: 300 s, slope: 6 mHz/s}]
  - name: tie-line pulse
    set:
      federates.attacker.attacks: [{kind: pulse, target: tie1_2, start: 300 s, size: 20 MW, width: 10 s}]
  # No attack: a fall in demand that makes the AGC lower its set-points as the coordinated ramp does.
  - name: real load ramp
    set:
      federates.attacker.enabled: false
      federates.grid.events: [{at: 300 s, load: {change: -656 MW, over: 30 s}}]
training: {seeds: 6, cases: [single ramp]}
calibration: {seeds: 39, false_alarm_rate: 5%, per: run, cases: [single ramp]}
