format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: ppo
  gamma: 0.93
  num_steps: 600
  learning_rate_half_life: 30000
