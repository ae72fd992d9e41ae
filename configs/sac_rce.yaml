format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: sac
  gamma: 0.965
  tau: 0.006
  observation_scale: 1.2
  reward_scale: 0.3
  learning_rate_half_life: 4500
  policy_frequency: 2
  policy_lr: 0.0012
  q_lr: 0.003
  alpha: 0.02
  target_entropy: -0.9
  smoothness: 0.02
