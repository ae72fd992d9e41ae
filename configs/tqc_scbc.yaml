format: 1
env: SimpleClimateBiasCorrection-v0
algorithm:
  name: tqc
  gamma: 0.9
