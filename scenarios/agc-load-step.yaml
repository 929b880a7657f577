version: 1
description: AGC returns two areas to schedule after a 50 MW load step
duration: 60 s
exchange: 0.2 s
seed: 1
federates:
  grid:
    use: linear-areas
    case: two-area
    inputs: {commands: agc.setpoints}
    events:
      - {at: 5 s, load: {area: 1, change: 50 MW}}
  telemetry: {use: area-telemetry, inputs: {grid: grid.areas}}
  agc: {use: agc, inputs: {areas: telemetry.areas}}
