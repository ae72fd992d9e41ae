"""Skill in plain sentences, and as a table."""

import math
from collections.abc import Iterator

from rain.coordinates.fields import Field
from rain.reports.tables import Cell, Table
from rain.rollouts.comparisons import HELD_OUT, TRAINED
from rain.rollouts.model import Description
from rain.verification.skill import Skill

_NOTABLE_CHANGE = 0.02  # of an error
_NOTABLE_SHIFT = 0.1  # of the spread, in the mean of a field that has no observations
_PARTS = {HELD_OUT: "held out", TRAINED: "trained"}
_CONTROLLERS = {"agent": "Policy", "constant": "Best constant", "default": "Default physics"}
_METRICS = {
    "rmse": "RMSE",
    "sampling_error": "Sampling error",
    "bias": "Bias",
    "pattern_correlation": "Pattern correlation",
    "spread": "Spread",
    "lag1_correlation": "Lag-1 correlation",
}


def leads_with_skill(about: Description) -> bool:
    """Whether a problem is one of tuning to observations, in which skill says more than returns."""
    return bool(about.means or about.has_held_out or about.watched)


def _amount(value: float, field: Field) -> str:
    return f"{value:z.3g}" if field.units in ("", "1") else f"{value:z.3g} {field.units}"


def _best_part(skill: Skill, field: Field) -> str:
    has_held_out = math.isfinite(skill.value("default", field.name, HELD_OUT, "rmse"))
    return HELD_OUT if has_held_out else TRAINED


def _errors(skill: Skill, field: Field, part: str) -> list[float]:
    return [skill.value(controller, field.name, part, "rmse") for controller in _CONTROLLERS]


def headline(skill: Skill, about: Description) -> str:
    """Say how the policy does on what it never saw, or else that nothing shows that."""
    part = HELD_OUT if any(_best_part(skill, x) == HELD_OUT for x in about.rewarded) else TRAINED
    clauses = []
    for field in about.rewarded:
        agent, constant, default = _errors(skill, field, part)
        if math.isfinite(default):
            own = (
                f"is {_amount(agent, field)}"
                if math.isfinite(agent)
                else "is unknown, as it failed"
            )
            clauses.append(
                f"in {field.name} {own}, against {constant:z.3g} for the best constant and "
                f"{default:z.3g} for default physics"
            )
    where = "On held-out data"
    if part == TRAINED:
        where = "Nothing was held out, but on the data that it was trained on"
    return f"{where}, the policy's RMS error {'; '.join(clauses)}."


def gain_kept(skill: Skill, about: Description) -> Iterator[str]:
    """Say how much of the policy's gain over the best constant its formula keeps, if it has one."""
    if not (seeds := skill.seeds_of("formula")):
        return
    clauses = []
    for field in about.rewarded:
        part = _best_part(skill, field)
        constant = skill.value("constant", field.name, part, "rmse")
        agent = skill.value("agent", field.name, part, "rmse", seeds)
        formula = skill.value("formula", field.name, part, "rmse")
        if not math.isfinite(constant):
            continue
        if not math.isfinite(formula):
            yield "The formula did not last the run. Distil it with another number of --terms."
            return
        name = f"{field.name}, held out," if part == HELD_OUT else field.name
        clause = f"in {name} is {_amount(formula, field)}, against {agent:z.3g} for the policy"
        if agent < (1 - _NOTABLE_CHANGE) * constant:
            share = (constant - formula) / (constant - agent)
            clause += f", which keeps {share:z.0%} of its gain over the best constant"
        clauses.append(clause)
    yield f"The formula's RMS error {'; '.join(clauses)}."


def _change_in_mean(skill: Skill, field: Field) -> Iterator[str]:
    agent, default = (
        skill.value(each, field.name, TRAINED, "mean") for each in ("agent", "default")
    )
    spread = skill.value("default", field.name, TRAINED, "spread")
    if abs(agent - default) > max(_NOTABLE_SHIFT * spread, 1e-6 * abs(default)):
        yield (
            f"The watched field {field.name} has changed: its mean is {_amount(agent, field)}, "
            f"against {default:z.3g} for default physics. It has no observations to judge by."
        )


def side_effects(skill: Skill, about: Description) -> Iterator[str]:
    """Yield a sentence for each watched field that got worse, or that moved."""
    for field in about.fields_of("states")[len(about.rewarded) :]:
        if math.isnan(_errors(skill, field, _best_part(skill, field))[-1]):
            yield from _change_in_mean(skill, field)
        for part, words in _PARTS.items():
            agent, constant, default = _errors(skill, field, part)
            noise = skill.value("agent", field.name, part, "sampling_error")
            least_worse = math.hypot(min(default, constant), 0 if math.isnan(noise) else 2 * noise)
            if agent > (1 + _NOTABLE_CHANGE) * least_worse:
                than = "" if agent > default else " than with the best constant"
                where = f" on the {words.replace(' ', '-')} part" if about.has_held_out else ""
                yield (
                    f"The watched field {field.name} got worse{than}: its RMS error{where} is "
                    f"{_amount(agent, field)}, against {default:z.3g} for default physics and "
                    f"{constant:z.3g} for the best constant."
                )
                break


def skill_table(name: str, label: str, skill: Skill, about: Description) -> Table:
    """Return each variable's metrics, with the mean of the seeds for the policy."""
    rows: list[list[Cell]] = []
    controllers = _CONTROLLERS
    if skill.seeds_of("formula"):
        controllers = {"agent": "Policy", "formula": "Formula"} | _CONTROLLERS
    for field in about.fields_of("states"):
        variable = field.name if field.units in ("", "1") else f"{field.name} ({field.units})"
        variable += "" if field in about.rewarded else ", watched"
        for part, words in _PARTS.items():
            if math.isnan(skill.value("default", field.name, part, "mean")):
                continue
            for controller, title in controllers.items():
                values = [skill.value(controller, field.name, part, each) for each in _METRICS]
                shown = [None if math.isnan(value) else value for value in values]
                rows.append([variable, words, title, *shown])
    caption = (
        f"Skill of {label}, frozen, over {skill.steps:,} steps. The policy's is the mean of its "
        "seeds. The sampling error is the part of the RMSE that the run's weather would explain."
    )
    return Table(
        f"{name}-skill", caption, ["Variable", "Part", "Controller", *_METRICS.values()], rows
    )
