format: 1
env: RadiativeConvectiveModel-v0
algorithm:
  name: reinforce
  gamma: 0.9
  observation_scale: 0.75
  reward_differences: true
  learning_rate: 0.0065
  initial_std: 0.17
