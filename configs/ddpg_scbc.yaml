format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: ddpg
  gamma: 0.9
  learning_rate_half_life: 10000
  policy_frequency: 2
  observation_scale: 2.0
  reward_scale: 3.0
