"""Verify a run's policies, and write the verdict, its table and its picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rain.config.model_time import length_in
from rain.config.run import Config
from rain.policies.formula import Formula
from rain.reports.verification import verification_figure
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.runs import stamps, stored_verification, workspace
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import CONFIG, RunFolder
from rain.runs.mlflow_records import finished_records
from rain.runs.mlflow_tracker import Tracker
from rain.runs.replaying import running
from rain.runs.stored_fingerprint import require_same_problem
from rain.runs.stored_formulas import formulas_of
from rain.runs.stored_verification import Verification
from rain.support.cores import require_memory
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.verification.costs import Cost, announce, verification_costs
from rain.verification.measurements import measure
from rain.verification.memory import verification_bytes
from rain.workflow.evaluation import tuned_again

#: The config keys that a verification may override.
SETTINGS = ("scenarios", "true_response", "episode_budget", "env")
_DOTS_PER_INCH = 110


@dataclass(frozen=True)
class Request:
    """What to verify. `Run.verify` describes the fields."""

    checkpoint: str = "last"
    length: int | str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def _formulas(run: RunFolder, request: Request) -> dict[int, Formula]:
    """Return any formulas that were distilled from the policies that are to be verified."""
    formulas = formulas_of(run) if request.checkpoint == "last" else {}
    return {seed: each for seed, each in formulas.items() if seed not in run.history.failures}


def costs(run: RunFolder, request: Request) -> tuple[Model, list[Cost]]:
    """Return the model, and what each part of the verification would cost."""
    config = config_to_play(run, request.settings)
    with config.with_held_out_sites().make_model() as model:
        length = length_in(request.length, model.description)
        return model, verification_costs(config, model, length, len(_formulas(run, request)))


def _check_before_long_runs(run: RunFolder, config: Config, description: Description) -> None:
    require_same_problem(run.path, config, "Restore it, or train on the new one with --start_from.")
    require_same_variables(run, description)
    config.true_responses(description)
    for climate in config.with_held_out_sites().changed_climates(description).values():
        climate.make_model().close()


def _seeds_with_a_policy(run: RunFolder, checkpoint: str) -> list[int]:
    history = run.history
    if checkpoint == "best":
        return history.seeds
    seeds = [seed for seed in history.seeds if seed not in history.failures]
    if not seeds:
        raise RainError("Every seed failed in training. Try --checkpoint best.")
    return seeds


def _measure_and_store(run: RunFolder, request: Request) -> Verification:
    config = config_to_play(run, request.settings)
    seeds = _seeds_with_a_policy(run, request.checkpoint)
    positions = [run.history.position(seed) for seed in seeds]
    policies = run.policies_of(seeds, request.checkpoint)
    formulas = _formulas(run, request)
    with config.with_held_out_sites().make_model() as model:
        length = length_in(request.length, model.description)
        announce(model, verification_costs(config, model, length, len(formulas)))
        require_memory(verification_bytes(config, model, len(formulas)))
    _check_before_long_runs(run, config, model.description)

    with workspace.held(run.path):
        baselines = stamps.current_baselines(run, config)
        if "episode_budget" in request.settings:
            baselines = tuned_again(run, config)
        training_range = run.training_range[:, positions]
        measurements = measure(config, policies, seeds, training_range, baselines, length, formulas)
        result = stored_verification.store(run, request.checkpoint, measurements, config)
        title = f"{config.algorithm.label} on {workspace.short_name(config.env)}: {result.headline}"
        figure = verification_figure(title, measurements)
        save_figure(figure, run.path / stored_verification.FIGURE, dpi=_DOTS_PER_INCH)
    return result


def verify(run: RunFolder, request: Request) -> Verification:
    """Verify the policies, write the result in the run's folder, and send it to MLflow."""
    with running(run.path):
        result = _measure_and_store(run, request)
        logs = Path(workspace.provenance(run.path / CONFIG)["logs"])
        with Tracker().open(logs) as tracker:
            tracker.send(finished_records(run))
    return result
