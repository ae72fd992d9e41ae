format: 1
env: SimpleClimateBiasCorrection-v0
steps: 20000
algorithm:
  name: avg.py:AVG
  gamma: 0.9
  learning_rate_half_life: 5000
