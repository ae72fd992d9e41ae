format: 1
env: ncep_ebm.py:problem
steps: 7200
eval_interval: 1800
algorithm:
  name: sac
  gamma: 0.95
  alpha: 0.02
  learning_starts: 360
