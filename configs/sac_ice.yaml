format: 1
env: IceAlbedo-v0
steps: 12000
algorithm:
  name: sac
  gamma: 0    # each hindcast is one step
  batch_size: 256
  buffer_size: 100000
  learning_starts: 100
  policy_lr: 0.002
  q_lr: 0.003
  learning_rate_half_life: 1800
  target_entropy: -4
  initial_action: default
  observation_scale: 3
