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
WIDTH, BATCH = 64, 128
WARM_UP = 1000  # random steps before the first update
ROLLOUT, EPOCHS = 1280, 10  # on-policy: ten minibatches of 128
ON_POLICY = ("ppo", "trpo")


def rain_settings(algorithm: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return settings with the peers' number of updates: TD3's actor every other step."""
    settings = {"name": algorithm, "actor_critic_layer_size": WIDTH, **options}
    if algorithm in ON_POLICY:
        settings |= {"num_steps": ROLLOUT, "num_minibatches": ROLLOUT // BATCH}
        settings |= {"update_epochs": EPOCHS} | ({"target_kl": 1e9} if algorithm == "ppo" else {})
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
    marks: list[tuple[int, float]] = []
    training_step = Algorithm.training_step

    def timed(self: Algorithm, end: int) -> None:
        training_step(self, end)
        if self.state.read("actor_updates" if algorithm != "trpo" else "critic_updates").any():
            marks.append((self.history.steps, time.perf_counter()))

    Algorithm.training_step = timed
    engine, env = options.pop("engine", "compiled"), options.pop("env", ENV)
    config = {"env": env, "steps": steps, "seeds": f"1-{seeds}", "engine": engine}
    Path("config.yaml").write_text(
        to_yaml(config | {"algorithm": rain_settings(algorithm, options)})
    )
    fit.main(["--config", "config.yaml", "--out", tempfile.mkdtemp(dir=".")])
    # Steady state starts at the second batch with updates: the first may have compiled.
    (first_step, first_time), (last_step, last_time) = marks[min(1, len(marks) - 1)], marks[-1]
    return {
        "ms": 1e3 * (last_time - first_time) / max(1, last_step - first_step) / seeds,
        "import_s": imported - started,
        "first_update_s": marks[0][1] - imported,
        "total_s": time.perf_counter() - imported,
    }


def make_peer(library: str, algorithm: str, width: int = WIDTH, **options: Any) -> Any:
    """Return a Stable-Baselines3 ("sb3") or SBX agent with RAIN's sizes."""
    import gymnasium
    import torch

    torch.set_num_threads(1)
    contrib = library == "sb3" and algorithm in ("tqc", "trpo")
    module = "sb3_contrib" if contrib else {"sb3": "stable_baselines3", "sbx": "sbx"}[library]
    policy = {"net_arch": [width, width]}
    policy |= {key: options.pop(key) for key in ("n_critics", "n_quantiles") if key in options}
    if algorithm in ON_POLICY:
        policy["activation_fn"] = torch.nn.ReLU
        options |= {
            "n_steps": ROLLOUT,
            "n_epochs" if algorithm == "ppo" else "n_critic_updates": EPOCHS,
        }
    else:
        options = {"learning_starts": WARM_UP} | options
    agent = getattr(__import__(module), algorithm.upper())
    options = {"batch_size": BATCH, "seed": 1, "device": "cpu"} | options
    return agent("MlpPolicy", gymnasium.make(f"rain:{ENV}"), policy_kwargs=policy, **options)


def time_peer(library: str, algorithm: str, steps: int, **options: Any) -> dict[str, float]:
    """Time `steps` steps of a peer, after its warm-up and any compiling."""
    agent = make_peer(library, algorithm, **options)
    started = time.perf_counter()
    agent.learn(ROLLOUT if algorithm in ON_POLICY else WARM_UP + min(steps // 3, 20))
    warm, before = time.perf_counter(), agent.num_timesteps
    agent.learn(steps, reset_num_timesteps=False)
    elapsed = time.perf_counter() - warm
    return {"ms": 1e3 * elapsed / (agent.num_timesteps - before), "first_update_s": warm - started}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    library = request.pop("library")
    result = time_rain(**request) if library == "rain" else time_peer(library, **request)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print("\n" + json.dumps(result | {"peak_gb": peak_gb}))
