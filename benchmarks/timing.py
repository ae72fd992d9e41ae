"""Time one library's whole environment steps in steady state, and print the result as JSON.

speed.py runs this in a new process for each measurement.
"""

import importlib
import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ENV = "SimpleClimateBiasCorrection-v0"
WIDTH = 64
BATCH = 128
WARM_UP = 1000  # random steps before the first update
ROLLOUT = 1280  # steps between on-policy updates, which make ten minibatches
EPOCHS = 10
ON_POLICY = ("ppo", "trpo")


def rain_settings(algorithm: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return settings under which RAIN makes as many updates as its peers do."""
    settings = {"name": algorithm, "actor_critic_layer_size": WIDTH, **options}
    if algorithm in ON_POLICY:
        settings["num_steps"] = ROLLOUT
        settings["num_minibatches"] = ROLLOUT // BATCH
        settings["update_epochs"] = EPOCHS
    if algorithm == "ppo":
        settings["target_kl"] = 1e9  # so that it never ends its epochs early
    return settings


def time_rain(algorithm: str, steps: int, seeds: int = 1, **options: Any) -> dict[str, float]:
    """Time `rain.fit`, with MLflow, evaluations and checkpoints on."""
    started = time.perf_counter()
    # In this order, since RAIN turns MLflow's telemetry off before it imports MLflow.
    for library in (
        "rain.runs.training_loop",
        "rain.runs.mlflow_store",
        "mlflow.store.tracking.sqlalchemy_store",
    ):
        importlib.import_module(library)
    from rain import fit
    from rain.algorithms.common.lightning_module import Algorithm
    from rain.config.yaml_file import to_yaml

    imported = time.perf_counter()
    marks: list[tuple[int, float]] = []  # the step and the time after each batch with updates
    update_count = "critic_updates" if algorithm == "trpo" else "actor_updates"
    training_step = Algorithm.training_step

    def timed(self: Algorithm, end: int) -> None:
        training_step(self, end)
        if self.state.read(update_count).any():
            marks.append((self.history.steps, time.perf_counter()))

    Algorithm.training_step = timed
    engine = options.pop("engine", "compiled")
    env = options.pop("env", ENV)
    config = {"env": env, "steps": steps, "seeds": f"1-{seeds}", "engine": engine}
    config["algorithm"] = rain_settings(algorithm, options)
    Path("config.yaml").write_text(to_yaml(config))
    fit.main(["--config", "config.yaml", "--out", tempfile.mkdtemp(dir=".")])
    # Steady state starts at the second batch with updates: the first may have compiled.
    first_step, first_time = marks[1] if len(marks) > 1 else marks[0]
    last_step, last_time = marks[-1]
    return {
        "ms": 1e3 * (last_time - first_time) / max(1, last_step - first_step) / seeds,
        "import_s": imported - started,
        "first_update_s": marks[0][1] - imported,
        "total_s": time.perf_counter() - imported,
    }


def peer_class(library: str, algorithm: str) -> Any:
    """Import the class of an algorithm from Stable-Baselines3 ("sb3") or from SBX."""
    if library == "sbx":
        package = "sbx"
    elif algorithm in ("tqc", "trpo"):
        package = "sb3_contrib"
    else:
        package = "stable_baselines3"
    return getattr(importlib.import_module(package), algorithm.upper())


def make_peer(library: str, algorithm: str, width: int = WIDTH, **options: Any) -> Any:
    """Return a Stable-Baselines3 ("sb3") or SBX agent with RAIN's sizes."""
    import gymnasium
    import torch

    torch.set_num_threads(1)
    policy = {"net_arch": [width, width]}
    if "activation" in options:
        policy["activation_fn"] = options.pop("activation")
    for key in ("n_critics", "n_quantiles"):
        if key in options:
            policy[key] = options.pop(key)
    if algorithm in ON_POLICY:
        policy["activation_fn"] = torch.nn.ReLU
        epochs_key = "n_epochs" if algorithm == "ppo" else "n_critic_updates"
        options |= {"n_steps": ROLLOUT, epochs_key: EPOCHS}
    else:
        options = {"learning_starts": WARM_UP} | options
    agent_class = peer_class(library, algorithm)
    options = {"batch_size": BATCH, "seed": 1, "device": "cpu"} | options
    return agent_class("MlpPolicy", gymnasium.make(f"rain:{ENV}"), policy_kwargs=policy, **options)


def time_peer(library: str, algorithm: str, steps: int, **options: Any) -> dict[str, float]:
    """Time `steps` steps of a peer, after its warm-up and any compiling."""
    agent = make_peer(library, algorithm, **options)
    started = time.perf_counter()
    if algorithm in ON_POLICY:
        agent.learn(ROLLOUT)
    else:
        first_updates = min(steps // 3, 20)
        agent.learn(WARM_UP + first_updates)
    warm = time.perf_counter()
    steps_before = agent.num_timesteps
    agent.learn(steps, reset_num_timesteps=False)
    elapsed = time.perf_counter() - warm
    steps_taken = agent.num_timesteps - steps_before
    return {"ms": 1e3 * elapsed / steps_taken, "first_update_s": warm - started}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    library = request.pop("library")
    result = time_rain(**request) if library == "rain" else time_peer(library, **request)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print("\n" + json.dumps(result | {"peak_gb": peak_gb}))
