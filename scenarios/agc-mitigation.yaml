version: 1
extends: agc-ramp
description: The same ramp, but the cross-check's alarm puts the generators in local mode
federates:
  agc:
    inputs: {alarms: cross-check.alarms}
