format: 1
env: SimpleClimateBiasCorrection-v0
steps: 200
seeds: 1
eval_interval: 200
eval_episodes: 1
episode_budget: null
retries: null
log_interval: 100
start_from: null
env_options: {}
scenarios: {}
true_response: {}
preserve_response: false
observations: null
observation_variable: null
latitude_band: null
allow_idle_parameters: false
device: auto
engine: eager
algorithm:
  name: ppo
  actor:
    sizes:
    - 4
    memory: gru
  critic:
    sizes:
    - 4
    - 3
  stacked_observations: 2
  actor_critic_layer_size: 64
  hidden_layers: 2
  activation: relu
  layer_norm: false
  initial_action: middle
  fall_back: false
  gamma: 0.99
  observation_scale: 1.0
  reward_scale: 1.0
  reward_differences: false
  smoothness: 0.0
  learning_rate_half_life: 0
  actor_starts: 0
  learning_rate: 0.001
  initial_std: 0.6
  num_steps: 100
  num_minibatches: 10
  update_epochs: 1
  max_grad_norm: 0.5
  gae_lambda: 0.95
  clip_coef: 0.2
  target_kl: 0.05
  ent_coef: 0.0
  sequence_length: 8
provenance:
  id: 8ec6efd21cf34c528756ffc15f14df33
  logs: lightning_logs
  versions:
    rain: 0.4.0
    python: 3.11.7
    torch: 2.14.1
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
