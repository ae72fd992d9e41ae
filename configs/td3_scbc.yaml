format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: td3
  gamma: 0.9
  learning_rate_half_life: 10000
  observation_scale: 2.0
  reward_scale: 3.0
  policy_noise: 0.1
