format: 1
env: my_model.py:problem
steps: 3000
eval_interval: 600
preserve_response: true
algorithm:
  name: sac
  gamma: 0.9
  alpha: 0.02
  learning_starts: 300
  smoothness: 2
