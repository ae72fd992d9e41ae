format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: td3
  gamma: 0.9
