env: problem.py:problem
steps: 3072
eval_interval: 3072
eval_episodes: 7
episode_budget: 48
algorithm:
  name: sac
  actor_critic_layer_size: 32
  gamma: 0  # cloud answers within the step
  batch_size: 512
  buffer_size: 1000000
  learning_starts: 64
  updates_per_step: 2
  target_entropy: -3
  policy_lr: 0.003
  q_lr: 0.003
  learning_rate_half_life: 1500
