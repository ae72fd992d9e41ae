"""The paper's 16 experiments, and four more on the RCE with working emissivity."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from rain.envs.registry import BUILT_IN
from rain.support.errors import unknown

HOMOGENEOUS_WIDTH = 64
MARKER = "experiment.json"  # in an experiment's folder: its id and scale
MARKER_FORMAT = 1


@dataclass(frozen=True)
class Experiment:
    """A realistic experiment tunes on short trials; its `ideal` twin tunes at full length."""

    id: str
    env: str
    family: str  # scbc or rce, as in the names of the shipped configs
    fixed_width: bool
    trial_steps: int
    ideal: str
    threshold: float

    @property
    def steps(self) -> int:
        """The length of the final runs."""
        return BUILT_IN[self.env].steps


def _experiments(prefix: str, env: str, family: str, realistic_steps: int) -> dict[str, Experiment]:
    entry, found = BUILT_IN[env], {}
    for width, ideal in product(("optim-L", "homo-64L"), (False, True)):
        name, fixed = f"{prefix}-{width}", width == "homo-64L"
        twin = f"{name}-{entry.steps // 1000}k"
        # The paper's scores for these two come from a threshold that its text does not give.
        threshold = -43_950 if fixed and prefix == "rce-v0" else entry.threshold or 0.0
        own, steps = (twin, entry.steps) if ideal else (name, realistic_steps)
        found[own] = Experiment(own, env, family, fixed, steps, twin, threshold)
    return found


PAPER = {
    **_experiments("v0", "SimpleClimateBiasCorrection-v0", "scbc", 2000),
    **_experiments("v1", "SimpleClimateBiasCorrection-v1", "scbc", 2000),
    **_experiments("v2", "SimpleClimateBiasCorrection-v2", "scbc", 2000),
    **_experiments("rce-v0", "RadiativeConvectiveModel-v0", "rce", 5000),
}
EXPERIMENTS = PAPER | _experiments("rce-v1", "RadiativeConvectiveModel-v1", "rce", 5000)


def select(names: Sequence[str]) -> list[Experiment]:
    """Return the named experiments, once each. "all" stands for the paper's 16."""
    known = {name.lower(): [each] for name, each in EXPERIMENTS.items()}
    known["all"] = list(PAPER.values())
    for name in names:
        if name.lower() not in known:
            raise unknown("experiment", name, [*EXPERIMENTS, "all"])
    return list(dict.fromkeys(each for name in names for each in known[name.lower()]))
