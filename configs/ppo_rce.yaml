format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: ppo
  gamma: 0.982
  observation_scale: 0.7
  reward_scale: 0.42
  learning_rate: 0.005
  learning_rate_half_life: 2700
  num_steps: 100
  num_minibatches: 5
  initial_std: 0.53
  gae_lambda: 0.8
  target_kl: 0.08
  clip_coef: 0.17
