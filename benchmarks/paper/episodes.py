"""Draw the paper's pictures of single policies, by training each again from its stored settings."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from stored import median_seed, settings_file

import rain

#: The algorithm that the paper pictures, by experiment.
PICTURED = {
    "v0-optim-L-60k": "DDPG",
    "v1-optim-L-60k": "TD3",
    "v2-optim-L-60k": "TD3",
    "rce-v0-optim-L-10k": "DPG",
}


def save_episode(experiment: str, label: str, results: Path) -> str:
    """Draw an episode of the median seed, and return a sentence that compares its two returns."""
    seed, stored_return = median_seed(experiment, label, results)
    picture = results / "study" / experiment / "episode.png"
    with TemporaryDirectory() as work:
        settings = settings_file(experiment, label, results)
        run = rain.train(settings, seeds=seed, out=Path(work) / "run", progress=False)
        run.report()
        (drawn,) = run.path.glob("figures/*-episode.png")
        shutil.copy(drawn, picture)
        return (
            f"{picture} shows {label}, seed {seed}. Its return is {run.returns[seed]:.7g}, and was "
            f"{stored_return:.7g} in the study."
        )
