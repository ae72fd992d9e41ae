format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: trpo
  gamma: 0.93
  reward_differences: true
  observation_scale: 0.45
  reward_scale: 3.0
  learning_rate: 0.002
  num_steps: 100
  num_minibatches: 5
  initial_std: 0.4
  target_kl: 0.05
  clip_coef: 0.3
