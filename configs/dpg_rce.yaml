format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: dpg
  gamma: 0.8
  observation_scale: 1.3
  reward_scale: 0.1
  learning_rate: 0.0005
  exploration_noise: 0.3
