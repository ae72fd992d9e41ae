format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: tqc
  gamma: 0.972
  tau: 0.011
  observation_scale: 0.65
  reward_scale: 0.3
  learning_rate_half_life: 3000
  policy_frequency: 4
  actor_adam_lr: 0.002
  critic_adam_lr: 0.003
  alpha_adam_lr: 0.004
  alpha: 0.02
  target_entropy: -0.9
  n_quantiles: 8
  batch_size: 256
  n_drop: 1
