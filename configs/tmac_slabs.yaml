format: 1
env: NoisySlabs-v0
steps: 7200  # 20 of its years
eval_interval: 1800
algorithm:
  name: tmac
