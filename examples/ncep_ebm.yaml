format: 1
env: ncep_ebm.py:problem
steps: 40 years
eval_interval: 10 years
algorithm:
  name: tmac
