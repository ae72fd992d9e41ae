format: 1
env: NoisySlabs-v0
steps: 7200  # 20 of its years, with the calibration
algorithm: auto
