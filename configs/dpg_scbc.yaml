format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: dpg
  gamma: 0.5
  learning_rate_half_life: 15000
