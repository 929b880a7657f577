version: 1
scenario: areas.yaml
seeds: 1
sweep:
  federates.attacker.attacks[0].size: [50 mHz]
twins: true
training: {seeds: 1}
