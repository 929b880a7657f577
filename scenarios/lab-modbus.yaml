version: 1
description: Two areas and a load step, with the AGC left to a Modbus client, in real time
duration: 60 s
exchange: 0.1 s
seed: 1
federates:
  grid:
    use: linear-areas
    case: two-area
    rate: 10
    inputs: {commands: modbus.commands}
    events:
      - {at: 5 s, load: {area: 1, change: 50 MW}}
  modbus:
    use: modbus
    port: 5020
    inputs: {readings: grid.areas}
    writes: [area1.power, area2.power]
