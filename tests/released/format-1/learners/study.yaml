version: 1
scenario: scenario.yaml
seeds: 1
training: {seeds: 1}
keep: ["*.scores"]
