format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: reinforce
  gamma: 0.2
  learning_rate: 0.01
  initial_std: 0.2
  learning_rate_half_life: 20000
