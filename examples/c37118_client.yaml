# Start `cosim run lab-c37118` first. For a real PMU, give its address and ID, and `rename`.
version: 1
description: Bad-data detection on PMU frames that come over C37.118
duration: 45 s
exchange: 0.1 s
federates:
  pdc:
    use: c37118-client
    sources: {host: 127.0.0.1, port: 4712, id: 1}
    case: ieee39
    patience: 60 s
  detector: {use: pmu-residual, inputs: {frames: pdc.frames}}
