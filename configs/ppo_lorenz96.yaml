format: 1
env: Lorenz96-v0
steps: 40000
eval_interval: 4000
algorithm:
  name: ppo
  gamma: 0    # each hindcast is one step
  num_steps: 256
  num_minibatches: 8
  learning_rate: 0.003
  learning_rate_half_life: 8000
  initial_std: 0.2
