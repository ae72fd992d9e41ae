format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: tqc
  gamma: 0.9
  learning_rate_half_life: 15000
  policy_frequency: 2
