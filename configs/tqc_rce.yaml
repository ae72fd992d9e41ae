format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: tqc
  gamma: 0.965
  tau: 0.011
  observation_scale: 1.2
  reward_scale: 0.3
  learning_rate_half_life: 4500
  policy_frequency: 2
  actor_adam_lr: 0.0013
  critic_adam_lr: 0.003
  alpha_adam_lr: 0.004
  alpha: 0.02
  target_entropy: -0.9
  n_quantiles: 15
