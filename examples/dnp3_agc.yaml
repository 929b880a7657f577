version: 1
description: Two areas and a load step, with the AGC left to a DNP3 master, in real time
duration: 60 s
exchange: 0.1 s
seed: 1
federates:
  grid:
    use: linear-areas
    case: two-area
    rate: 10
    inputs: {commands: station.commands}
    events:
      - {at: 5 s, load: {area: 1, change: 50 MW}}
  station:
    use: dnp3-server
    port: 20000
    inputs: {readings: grid.areas}
    writes: [area1.power, area2.power]
