version: 1
description: The demo, with an outside HELICS program as its detector
extends: demo
federates:
  detector:
    use: external-detector
    command: python ./helics_detector.py {broker} {name}
    inputs: {frames: pmu.frames}
