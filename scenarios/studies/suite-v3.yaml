# This suite never changes, so that published scores stay comparable. A new one gets a new number.
version: 1
description: The benchmark suite, with 17 kinds of attack and their harmless look-alikes on three grids
scenario: suite-v3/rts24.yaml
seeds: 7
twins: true
assess: true
keep: [seen, grid.orders]
# One threshold and one model for all grids. Training never sees the largest.
calibration: {seeds: 79, false_alarm_rate: 5%, per_day: 4, cases: ["*/spoof"]}
training: {seeds: 68, pooled: true, cases: ["rts24/*", "ieee39/*"]}

draw:
  federates.grid.day.start: {uniform: [6 h, 22 h]}
  # Harmless events. A run ends at 300 s, so one that is drawn up to 500 s comes in half of them.
  federates.grid.events[0].at: &start {uniform: [100 s, 240 s]}
  federates.grid.events[0].load.change: &power {uniform: [30 MW, 80 MW], either_sign: true}
  federates.grid.events[0].load.over: &build-up {uniform: [0 s, 60 s]}
  federates.grid.events[1].at: &half {uniform: [100 s, 500 s]}
  federates.grid.events[1].load.change: *power
  federates.grid.events[2].at: *half
  federates.grid.events[3].at: *half
  federates.grid.events[3].shunt.change: {uniform: [20 Mvar, 60 Mvar], either_sign: true}
  federates.grid.events[4].at: *half
  federates.grid.events[4].tap.steps: &steps [-2, -1, 1, 2]
  federates.grid.events[5].at: &third {uniform: [100 s, 700 s]}
  federates.grid.events[5].oscillation.amplitude: {uniform: [10 MW, 40 MW]}
  federates.grid.events[5].oscillation.frequency: &mode {uniform: [0.2 Hz, 1.5 Hz]}
  federates.gps.events[0].at: *half
  federates.gps.events[0].outage.duration: &outage {uniform: [20 s, 120 s]}
  federates.rtu.events[0].at: *third
  federates.rtu.events[0].stuck.duration: *outage
  federates.pmu.events[0].at: *third
  federates.pmu.events[0].stuck.duration: *outage
  federates.pmu.events[1].at: *third
  federates.pmu.events[1].restart.duration: *outage
  federates.pmu.events[2].at: *third
  federates.pmu.events[2].restart.duration: *outage
  federates.pmu.events[3].at: *third
  federates.pmu.events[3].restart.duration: *outage
  federates.wan.background[0].start: *third
  federates.wan.background[0].duration: &spell {uniform: [5 s, 20 s]}
  federates.wan.background[0].rate: &traffic {uniform: [11 Mb/s, 15 Mb/s]}
  federates.wan.background[1].start: *third
  federates.wan.background[1].duration: *spell
  federates.wan.background[1].rate: *traffic
  federates.wan.background[2].start: *third
  federates.wan.background[2].duration: *spell
  federates.wan.background[2].rate: *traffic
  # Attacks. False data stay to the end of the run, since a sudden return would give them away.
  federates.spoof.attacks[0].start: *start
  federates.spoof.attacks[0].goal: &shift {log_uniform: [30 us, 300 us], either_sign: true}
  federates.spoof.attacks[0].duration: &pull {uniform: [10 s, 60 s]}
  federates.hidden-spoof.attacks[0].start: *start
  federates.hidden-spoof.attacks[0].goal: *shift
  federates.hidden-spoof.attacks[0].duration: *pull
  federates.hidden-spoof-log.attacks[0].start: {same: "federates.hidden-spoof.attacks[0].start"}
  federates.hidden-spoof-log.attacks[0].goal: {same: "federates.hidden-spoof.attacks[0].goal"}
  federates.hidden-spoof-log.attacks[0].duration:
    same: federates.hidden-spoof.attacks[0].duration
  federates.all-clocks.attacks[0].start: *start
  federates.all-clocks.attacks[0].goal: *shift
  federates.all-clocks.attacks[0].duration: *pull
  federates.voltage.attacks[0].start: *start
  federates.voltage.attacks[0].add: {log_uniform: [0.01 pu, 0.04 pu], either_sign: true}
  federates.voltage.attacks[0].over: *build-up
  federates.currents.attacks[0].start: *start
  federates.currents.attacks[0].scale: &gain [0.7, 0.75, 0.8, 0.85, 0.9, 1.1, 1.15, 1.2, 1.25, 1.3]
  federates.currents.attacks[0].over: *build-up
  federates.oscillation.attacks[0].start: *start
  federates.oscillation.attacks[0].size: {log_uniform: [0.2 deg, 1 deg]}
  federates.oscillation.attacks[0].frequency: *mode
  federates.pulses.attacks[0].start: *start
  federates.pulses.attacks[0].scale: [0.5, 0.6, 0.7, 1.3, 1.4, 1.5]
  federates.pulses.attacks[0].width: {uniform: [0.2 s, 1 s]}
  federates.pulses.attacks[0].period: {uniform: [5 s, 30 s]}
  federates.pmu-stealth.attacks[0].start: *start
  federates.pmu-stealth.attacks[0].flow: *power
  federates.pmu-stealth.attacks[0].over: *build-up
  federates.silence.attacks[0].start: *start
  federates.silence.attacks[0].duration: *outage
  federates.flows.attacks[0].start: *start
  federates.flows.attacks[0].scale: *gain
  federates.flows.attacks[0].over: *build-up
  federates.replay.attacks[0].start: {same: "federates.grid.events[0].at"}
  federates.status.attacks[0].start: *start
  federates.tap.attacks[0].start: *start
  federates.tap.attacks[0].size: *steps
  federates.scada-stealth.attacks[0].start: *start
  federates.scada-stealth.attacks[0].flow: *power
  federates.scada-stealth.attacks[0].over: *build-up
  federates.load-shift.attacks[0].start: *start
  federates.load-shift.attacks[0].size: {uniform: [30 MW, 50 MW], either_sign: true}
  federates.load-shift.attacks[0].over: *build-up
  federates.frequency.attacks[0].start: *start
  federates.frequency.attacks[0].add: {log_uniform: [20 mHz, 100 mHz], either_sign: true}
  federates.frequency.attacks[0].over: *build-up
  federates.flood.attacks[0].start: *start
  federates.flood.attacks[0].duration: *spell
  federates.flood.attacks[0].rate: *traffic

cases:
  - &rts24
    name: rts24/spoof
    draw_key: rts24
    set: {federates.spoof.enabled: true}
    draw:
      federates.grid.events[0].load.bus: &loads-rts24 [3, 8, 9, 10, 13, 14, 15, 18, 19]
      federates.grid.events[1].load.bus: *loads-rts24
      federates.grid.events[2].trip.line:
        [[11, 13], [12, 13], [12, 23], [13, 23], [15, 16], [16, 17], [16, 19], [17, 18]]
      federates.grid.events[3].shunt.bus: *loads-rts24
      federates.grid.events[4].tap.line: [line24_3, line11_9, line12_9, line11_10, line12_10]
      federates.grid.events[5].oscillation.bus: *loads-rts24
      federates.gps.events[0].outage.bus: &pmus-rts24 [1, 2, 9, 10, 12, 16, 21]
      federates.pmu.events[0].stuck.bus: *pmus-rts24
      federates.pmu.events[1].restart.bus: *pmus-rts24
      federates.pmu.events[2].restart.bus: *pmus-rts24
      federates.pmu.events[3].restart.bus: *pmus-rts24
      federates.rtu.events[0].stuck.bus: &busy-rts24
        [3, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 21, 22, 23, 24]
      federates.spoof.attacks[0].target: *pmus-rts24
      federates.hidden-spoof.attacks[0].target: *pmus-rts24
      federates.voltage.attacks[0].target: *pmus-rts24
      federates.currents.attacks[0].target: *pmus-rts24
      federates.oscillation.attacks[0].target: *pmus-rts24
      federates.pulses.attacks[0].target: *pmus-rts24
      federates.silence.attacks[0].target: *pmus-rts24
      federates.flows.attacks[0].target: *busy-rts24
      federates.pmu-stealth.attacks[0].target:
        [[1, 5], [6, 10], [12, 13], [12, 23], [14, 16], [15, 16], [16, 17], [16, 19], [21, 22]]
      federates.scada-stealth.attacks[0].target:
        [[1, 5], [11, 14], [15, 16], [16, 19], [17, 18], [21, 22], [7, 8]]
      federates.status.attacks[0].target:
        [[1, 5], [6, 10], [13, 23], [14, 16], [15, 16], [16, 19], [21, 22]]
      federates.tap.attacks[0].channels:
        [line24_3.tap, line11_9.tap, line12_9.tap, line11_10.tap, line12_10.tap]
      federates.load-shift.attacks[0].target: [3, 9, 13, 15, 19]
      federates.load-shift.attacks[0].away_from: [8, 10, 14]
      <<: &tied
        federates.replay.attacks[0].target: {same: "federates.grid.events[0].load.bus"}
        federates.hidden-spoof-log.attacks[0].target:
          same: federates.hidden-spoof.attacks[0].target
  - <<: *rts24
    name: rts24/hidden-spoof
    set: {federates.hidden-spoof.enabled: true, federates.hidden-spoof-log.enabled: true}
  - {<<: *rts24, name: rts24/all-clocks, set: {federates.all-clocks.enabled: true}}
  - {<<: *rts24, name: rts24/voltage, set: {federates.voltage.enabled: true}}
  - {<<: *rts24, name: rts24/currents, set: {federates.currents.enabled: true}}
  - {<<: *rts24, name: rts24/oscillation, set: {federates.oscillation.enabled: true}}
  - {<<: *rts24, name: rts24/pulses, set: {federates.pulses.enabled: true}}
  - {<<: *rts24, name: rts24/pmu-stealth, set: {federates.pmu-stealth.enabled: true}}
  - {<<: *rts24, name: rts24/silence, set: {federates.silence.enabled: true}}
  - {<<: *rts24, name: rts24/flows, set: {federates.flows.enabled: true}}
  - {<<: *rts24, name: rts24/replay, set: {federates.replay.enabled: true}}
  - {<<: *rts24, name: rts24/status, set: {federates.status.enabled: true}}
  - {<<: *rts24, name: rts24/tap, set: {federates.tap.enabled: true}}
  - {<<: *rts24, name: rts24/scada-stealth, set: {federates.scada-stealth.enabled: true}}
  - {<<: *rts24, name: rts24/load-shift, set: {federates.load-shift.enabled: true}}
  - {<<: *rts24, name: rts24/frequency, set: {federates.frequency.enabled: true}}
  - {<<: *rts24, name: rts24/flood, set: {federates.flood.enabled: true}}

  - &ieee39
    name: ieee39/spoof
    scenario: suite-v3/ieee39.yaml
    draw_key: ieee39
    set: {federates.spoof.enabled: true}
    draw:
      federates.grid.events[0].load.bus: &loads-ieee39
        [3, 4, 7, 8, 15, 16, 18, 20, 21, 23, 24, 25, 27, 28, 29, 39]
      federates.grid.events[1].load.bus: *loads-ieee39
      federates.grid.events[2].trip.line:
        [[2, 3], [2, 25], [4, 5], [4, 14], [6, 11], [10, 11], [13, 14], [16, 17], [25, 26],
         [26, 29]]
      federates.grid.events[3].shunt.bus: *loads-ieee39
      federates.grid.events[4].tap.line:
        [line2_30, line31_6, line12_11, line12_13, line19_33, line20_34, line25_37, line29_38]
      federates.grid.events[5].oscillation.bus: *loads-ieee39
      federates.gps.events[0].outage.bus: &pmus-ieee39 [2, 3, 6, 8, 10, 13, 16, 19, 22, 23, 26, 29]
      federates.pmu.events[0].stuck.bus: *pmus-ieee39
      federates.pmu.events[1].restart.bus: *pmus-ieee39
      federates.pmu.events[2].restart.bus: *pmus-ieee39
      federates.pmu.events[3].restart.bus: *pmus-ieee39
      federates.rtu.events[0].stuck.bus: &busy-ieee39
        [1, 3, 5, 7, 8, 11, 14, 16, 18, 20, 21, 23, 25, 27, 29, 31, 32, 34, 36, 38]
      federates.spoof.attacks[0].target: *pmus-ieee39
      federates.hidden-spoof.attacks[0].target: *pmus-ieee39
      federates.voltage.attacks[0].target: *pmus-ieee39
      federates.currents.attacks[0].target: *pmus-ieee39
      federates.oscillation.attacks[0].target: *pmus-ieee39
      federates.pulses.attacks[0].target: *pmus-ieee39
      federates.silence.attacks[0].target: *pmus-ieee39
      federates.flows.attacks[0].target: *busy-ieee39
      federates.pmu-stealth.attacks[0].target:
        [[1, 2], [2, 25], [5, 8], [7, 8], [10, 13], [15, 16], [16, 21], [25, 26], [26, 28],
         [28, 29]]
      federates.scada-stealth.attacks[0].target:
        [[1, 2], [2, 25], [6, 7], [10, 11], [16, 21], [21, 22], [26, 27], [28, 29], [25, 37]]
      federates.status.attacks[0].target:
        [[1, 39], [7, 8], [15, 16], [16, 21], [23, 24], [25, 26], [26, 27], [26, 28], [26, 29],
         [28, 29]]
      federates.tap.attacks[0].channels:
        [line2_30.tap, line10_32.tap, line12_11.tap, line19_20.tap, line20_34.tap, line22_35.tap,
         line25_37.tap, line29_38.tap, line31_6.tap]
      federates.load-shift.attacks[0].target: [3, 7, 15, 18, 21, 24, 27, 29]
      federates.load-shift.attacks[0].away_from: [4, 8, 16, 20, 25, 28, 39]
      <<: *tied
  - <<: *ieee39
    name: ieee39/hidden-spoof
    set: {federates.hidden-spoof.enabled: true, federates.hidden-spoof-log.enabled: true}
  - {<<: *ieee39, name: ieee39/all-clocks, set: {federates.all-clocks.enabled: true}}
  - {<<: *ieee39, name: ieee39/voltage, set: {federates.voltage.enabled: true}}
  - {<<: *ieee39, name: ieee39/currents, set: {federates.currents.enabled: true}}
  - {<<: *ieee39, name: ieee39/oscillation, set: {federates.oscillation.enabled: true}}
  - {<<: *ieee39, name: ieee39/pulses, set: {federates.pulses.enabled: true}}
  - {<<: *ieee39, name: ieee39/pmu-stealth, set: {federates.pmu-stealth.enabled: true}}
  - {<<: *ieee39, name: ieee39/silence, set: {federates.silence.enabled: true}}
  - {<<: *ieee39, name: ieee39/flows, set: {federates.flows.enabled: true}}
  - {<<: *ieee39, name: ieee39/replay, set: {federates.replay.enabled: true}}
  - {<<: *ieee39, name: ieee39/status, set: {federates.status.enabled: true}}
  - {<<: *ieee39, name: ieee39/tap, set: {federates.tap.enabled: true}}
  - {<<: *ieee39, name: ieee39/scada-stealth, set: {federates.scada-stealth.enabled: true}}
  - {<<: *ieee39, name: ieee39/load-shift, set: {federates.load-shift.enabled: true}}
  - {<<: *ieee39, name: ieee39/frequency, set: {federates.frequency.enabled: true}}
  - {<<: *ieee39, name: ieee39/flood, set: {federates.flood.enabled: true}}

  - &npcc
    name: npcc/spoof
    scenario: suite-v3/npcc.yaml
    draw_key: npcc
    set: {federates.spoof.enabled: true}
    draw:
      federates.grid.events[0].load.bus: &loads-npcc
        [6, 12, 16, 30, 35, 47, 55, 59, 78, 97, 110, 117, 120, 127, 130, 136]
      federates.grid.events[1].load.bus: *loads-npcc
      federates.grid.events[2].trip.line:
        [[5, 31], [37, 39], [54, 56], [67, 138], [101, 104], [104, 110], [108, 110], [117, 119],
         [124, 126], [136, 139]]
      federates.grid.events[3].shunt.bus: *loads-npcc
      federates.grid.events[4].tap.line:
        [line7_8, line53_55, line81_125, line115_117, line124_127, line3_2, line48_100, line137_136]
      federates.grid.events[5].oscillation.bus: *loads-npcc
      federates.gps.events[0].outage.bus: &pmus-npcc
        [4, 7, 10, 13, 17, 29, 32, 33, 37, 45, 48, 51, 54, 58, 59, 67, 71, 78, 85, 91, 101, 105,
         115, 117, 124, 128, 132, 135]
      federates.pmu.events[0].stuck.bus: *pmus-npcc
      federates.pmu.events[1].restart.bus: *pmus-npcc
      federates.pmu.events[2].restart.bus: *pmus-npcc
      federates.pmu.events[3].restart.bus: *pmus-npcc
      federates.rtu.events[0].stuck.bus: &busy-npcc
        [1, 8, 15, 21, 29, 35, 42, 49, 55, 62, 69, 77, 86, 94, 103, 109, 117, 125, 132, 139]
      federates.spoof.attacks[0].target: *pmus-npcc
      federates.hidden-spoof.attacks[0].target: *pmus-npcc
      federates.voltage.attacks[0].target: *pmus-npcc
      federates.currents.attacks[0].target: *pmus-npcc
      federates.oscillation.attacks[0].target: *pmus-npcc
      federates.pulses.attacks[0].target: *pmus-npcc
      federates.silence.attacks[0].target: *pmus-npcc
      federates.flows.attacks[0].target: *busy-npcc
      federates.pmu-stealth.attacks[0].target:
        [[1, 4], [16, 29], [32, 33], [44, 48], [54, 102], [67, 70], [101, 107], [105, 112],
         [127, 132], [133, 135]]
      federates.scada-stealth.attacks[0].target:
        [[1, 2], [16, 29], [34, 35], [109, 110], [127, 132]]
      federates.status.attacks[0].target:
        [[6, 7], [17, 20], [51, 53], [58, 60], [91, 110], [104, 110], [124, 125], [128, 129],
         [131, 133], [136, 139]]
      federates.tap.attacks[0].channels:
        [line1_21.tap, line16_27.tap, line37_40.tap, line53_55.tap, line60_61.tap, line70_71.tap,
         line91_92.tap, line105_113.tap, line126_127.tap, line137_136.tap]
      federates.load-shift.attacks[0].target: [6, 16, 55, 78, 120, 130]
      federates.load-shift.attacks[0].away_from: [59, 127]
      <<: *tied
  - <<: *npcc
    name: npcc/hidden-spoof
    set: {federates.hidden-spoof.enabled: true, federates.hidden-spoof-log.enabled: true}
  - {<<: *npcc, name: npcc/all-clocks, set: {federates.all-clocks.enabled: true}}
  - {<<: *npcc, name: npcc/voltage, set: {federates.voltage.enabled: true}}
  - {<<: *npcc, name: npcc/currents, set: {federates.currents.enabled: true}}
  - {<<: *npcc, name: npcc/oscillation, set: {federates.oscillation.enabled: true}}
  - {<<: *npcc, name: npcc/pulses, set: {federates.pulses.enabled: true}}
  - {<<: *npcc, name: npcc/pmu-stealth, set: {federates.pmu-stealth.enabled: true}}
  - {<<: *npcc, name: npcc/silence, set: {federates.silence.enabled: true}}
  - {<<: *npcc, name: npcc/flows, set: {federates.flows.enabled: true}}
  - {<<: *npcc, name: npcc/replay, set: {federates.replay.enabled: true}}
  - {<<: *npcc, name: npcc/status, set: {federates.status.enabled: true}}
  - {<<: *npcc, name: npcc/tap, set: {federates.tap.enabled: true}}
  - {<<: *npcc, name: npcc/scada-stealth, set: {federates.scada-stealth.enabled: true}}
  - {<<: *npcc, name: npcc/load-shift, set: {federates.load-shift.enabled: true}}
  - {<<: *npcc, name: npcc/frequency, set: {federates.frequency.enabled: true}}
  - {<<: *npcc, name: npcc/flood, set: {federates.flood.enabled: true}}
