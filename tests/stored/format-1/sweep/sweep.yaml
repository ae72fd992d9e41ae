format: 1
env: SimpleClimateBiasCorrection-v0
steps: 2000
seeds: 1
eval_interval: 2000
eval_episodes: 1
observations: null
latitude_band: null
allow_idle_parameters: false
device: auto
engine: compiled
algorithm:
  name: td3
  actor_critic_layer_size: 64
  gamma: 0.9
  observation_scale: 1.0
  reward_scale: 1.0
  reward_differences: false
  learning_rate_half_life: 0
  tau: 0.005
  batch_size: 128
  policy_frequency: 2
  learning_starts: 1000
  buffer_size: 1000000
  learning_rate: 0.001
  exploration_noise: 0.1
  policy_noise: 0.2
  noise_clip: 0.5
tune:
  trials: 8
  objective: eval_return
  prune: true
  time_budget: null
  cpus_per_trial: 1.0
  gpus_per_trial: 0.0
  max_concurrent: 0
  sampler_seed: 0
  space:
    actor_critic_layer_size: 64
    batch_size: 128
provenance:
  id: db85bbed88f645c8ac1900a87465d434
  logs: lightning_logs
  versions:
    rain: 0.1.0
    python: 3.11.7
    torch: 2.13.0+cpu
    torchrl: 0.15.0
    tensordict: 0.15.7
    lightning: 2.6.6
    numpy: 2.4.6
    gymnasium: 1.4.0
    climlab: 0.9.2
    climt: 0.31.0
    mlflow: 3.18.2
    ray: 2.61.0
    optuna: 5.1.0
