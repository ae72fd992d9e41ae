format: 1
env: EnergyBalanceModel-v0
algorithm:
  name: sac
  gamma: 0.95
  tau: 0.02
  policy_frequency: 2
  alpha: 0.01
  learning_rate_half_life: 6000
