format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: ddpg
  gamma: 0.97
  tau: 0.02
  observation_scale: 1.5
  reward_scale: 0.35
  learning_rate_half_life: 3000
  exploration_noise: 0.3
  policy_frequency: 2
