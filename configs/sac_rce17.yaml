format: 1
env: RadiativeConvectiveModel17-v0
algorithm:
  name: sac
  gamma: 0.965
  tau: 0.012
  observation_scale: 1.3
  reward_scale: 0.35
  learning_rate_half_life: 3000
  policy_frequency: 2
  policy_lr: 0.0007
  q_lr: 0.002
  alpha: 0.003
  target_entropy: -0.8
  smoothness: 0.01
