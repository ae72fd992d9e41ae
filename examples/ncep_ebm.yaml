format: 1
env: ncep_ebm.py:problem
steps: 5840
eval_interval: 730
algorithm:
  name: sac
  gamma: 0.95
  alpha: 0.02
  learning_starts: 292
