"""Put a run's policies on a problem, which may be another than the one they trained on."""

from collections.abc import Mapping
from typing import Any

from rain.config.loading import load_config
from rain.config.run import Config
from rain.envs.registry import BUILT_IN, resolve
from rain.rollouts.description import Description
from rain.runs.folder import CONFIG, RunFolder
from rain.support.errors import RainError


def config_to_play(run: RunFolder, changes: Mapping[str, Any]) -> Config:
    """Return a run's config under the changes that are not None."""
    given = {key: value for key, value in changes.items() if value is not None}
    if run.env is not None:
        given.setdefault("env", run.env)
    entry = BUILT_IN.get(resolve(given.get("env", run.config.env)))
    if not (entry and entry.takes_observations):
        given["observations"] = None
    return load_config(run.path / CONFIG, given, recorded=True)


def require_same_variables(run: RunFolder, description: Description) -> None:
    """Raise unless a run's policies take and give what a model does, in the same order."""
    policies = run.policies()
    for kind in ("observations", "actions"):
        theirs = [variable.name for variable in getattr(policies, kind)]
        ours = [variable.name for variable in getattr(description, kind)]
        if theirs != ours:
            raise RainError(
                f"The {len(theirs)} {kind} of the policy in {run.path} ({', '.join(theirs):.80}) "
                f"are not this model's {len(ours)} ({', '.join(ours):.80}). They must be the same."
            )
