"""The paper's 16 experiments, and four more on the RCE with working emissivity."""

from collections.abc import Sequence
from dataclasses import dataclass

from rain.envs.registry import BUILT_IN
from rain.support.errors import unknown_name_error

HOMOGENEOUS_WIDTH = 64  # of every hidden layer, in the "homo-64L" experiments
MARKER = "experiment.json"  # in an experiment's folder: its id and scale
MARKER_FORMAT = 1
# The paper's scores for the two rce-v0-homo-64L experiments imply this. Its text does not give it.
_RCE_FIXED_WIDTH_THRESHOLD = -43_950


@dataclass(frozen=True)
class Experiment:
    """One way of tuning and then training every algorithm on one environment.

    Experiments come in pairs. The realistic one tunes on short trials, and the ideal one on trials
    as long as the final runs.

    Attributes:
        id: The paper's name for it, such as "v0-optim-L".
        env: The environment's id.
        family: "scbc" or "rce", as in the names of the shipped configs.
        fixed_width: Whether the networks' width is held at 64, rather than searched.
        trial_steps: The length of each trial of its sweeps.
        ideal: The id of the ideal experiment of its pair, which may be its own id.
        threshold: The return at which an algorithm counts as having learnt the task.
    """

    id: str
    env: str
    family: str
    fixed_width: bool
    trial_steps: int
    ideal: str
    threshold: float

    @property
    def steps(self) -> int:
        """The length of the final runs."""
        return BUILT_IN[self.env].steps


def _experiments(prefix: str, env: str, family: str, realistic_steps: int) -> dict[str, Experiment]:
    """Return an environment's four experiments: a pair with a searched width, and one without."""
    entry = BUILT_IN[env]
    experiments = {}
    for label, fixed_width in (("optim-L", False), ("homo-64L", True)):
        realistic = f"{prefix}-{label}"
        ideal = f"{realistic}-{entry.steps // 1000}k"
        threshold = entry.threshold or 0.0
        if fixed_width and prefix == "rce-v0":
            threshold = _RCE_FIXED_WIDTH_THRESHOLD
        for name, steps in ((realistic, realistic_steps), (ideal, entry.steps)):
            experiments[name] = Experiment(name, env, family, fixed_width, steps, ideal, threshold)
    return experiments


PAPER = {
    **_experiments("v0", "SimpleClimateBiasCorrection-v0", "scbc", 2000),
    **_experiments("v1", "SimpleClimateBiasCorrection-v1", "scbc", 2000),
    **_experiments("v2", "SimpleClimateBiasCorrection-v2", "scbc", 2000),
    **_experiments("rce-v0", "RadiativeConvectiveModel-v0", "rce", 5000),
}
EXPERIMENTS = PAPER | _experiments("rce-v1", "RadiativeConvectiveModel-v1", "rce", 5000)


def select(names: Sequence[str]) -> list[Experiment]:
    """Return the named experiments, once each. "all" stands for the paper's 16."""
    known = {name.lower(): [experiment] for name, experiment in EXPERIMENTS.items()}
    known["all"] = list(PAPER.values())
    selected = []
    for name in names:
        if name.lower() not in known:
            raise unknown_name_error("experiment", name, [*EXPERIMENTS, "all"])
        selected += known[name.lower()]
    return list(dict.fromkeys(selected))
