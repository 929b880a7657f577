version: 1
description: Two areas and a load step, with the AGC left to a Modbus client, in real time
duration: 1.0
exchange: 0.1
seed: 1
record: ['*']
grace: 10.0
timeout: 300.0
federates:
  grid:
    use: linear-areas
    inputs: {commands: modbus.commands}
    case:
      areas:
        area1: {inertia: 5.0, damping: 0.6, droop: 0.05, governor_time: 0.2, turbine_time: 0.5, gain: 
            0.3}
        area2: {inertia: 4.0, damping: 0.9, droop: 0.0625, governor_time: 0.3, turbine_time: 0.6, 
            gain: 0.3}
      ties:
      - between: [area1, area2]
        stiffness: 2.0
      base_mva: 1000.0
      frequency: 60.0
    rate: 10.0
    load_deviation: [0.0]
    load_memory: 200.0
    continuous_agc: false
    events:
    - at: 0.2
      load: {area: area1, change: 50.0 MW, over: 0.0}
  modbus:
    use: modbus
    inputs: {readings: grid.areas}
    host: 127.0.0.1
    port: 15020
    channels: ['*']
    writes: [area1.power, area2.power]
    word_order: high-first
