version: 1
description: The most tie-line power that any signal on one, two or three substations moves in `coordinated-field`
scenario: coordinated-field
set: {duration: 45 s, federates.grid.events: []}
waveform: true
meters: [1, 2, 3]
maximise: tie_line_pu
harm: all
trials: 96
confirm: 5
