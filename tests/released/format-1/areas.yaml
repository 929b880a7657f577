version: 1
duration: 10 s
exchange: 10 s
federates:
  grid: {use: linear-areas, case: two-area}
  telemetry: {use: area-telemetry, frequency_noise: 1 mHz, inputs: {grid: grid.areas}}
  attacker:
    use: attacker
    intercept: telemetry.areas
    attacks:
      - {kind: bias, target: area1, start: 5 s, size: 50 mHz}
  detector: {use: ./spread.py:Spread, threshold: 6, inputs: {areas: telemetry.areas}}
