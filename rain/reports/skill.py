"""Describe a policy's errors against the observations, in sentences and in a table."""

import math
from collections.abc import Iterator

from rain.coordinates.fields import Field
from rain.reports.tables import Cell, Table
from rain.rollouts.comparisons import HELD_OUT, TRAINED, UNSEEN
from rain.rollouts.description import Description
from rain.scoring.sums import Weighting
from rain.verification.outcomes import amount
from rain.verification.skill import Skill
from rain.verification.statistics import Verdict

_NOTABLE_CHANGE = 0.02  # as a share of an RMS error
_NOTABLE_SHIFT = 0.1  # in the mean of a field with no observations, as a share of its spread
PARTS = {HELD_OUT: "held out", UNSEEN: "unseen", TRAINED: "trained"}
_CONTROLLERS = {"agent": "Policy", "constant": "Best constant", "default": "Default physics"}
_DATA = {HELD_OUT: "held-out data", UNSEEN: "data that it has not seen"}
_METRICS = {
    "rmse": "RMSE",
    "sampling_error": "Sampling error",
    "bias": "Bias",
    "pattern_correlation": "Pattern correlation",
    "spread": "Spread",
    "lag1_correlation": "Lag-1 correlation",
}


def leads_with_skill(about: Description) -> bool:
    """Return whether a problem tunes a model to observations, so that skill matters most."""
    return bool(about.means or about.has_held_out or about.watched or about.sites)


def _fairest_part(skill: Skill, field: Field) -> str:
    """Return a part that was not trained on, if a field has one."""
    for part in _DATA:
        if math.isfinite(skill.value("default", field.name, part, "rmse")):
            return part
    return TRAINED


def _errors(skill: Skill, field: Field, part: str) -> list[float]:
    """Return the RMS errors of the policy, the best constant and default physics."""
    return [skill.value(controller, field.name, part, "rmse") for controller in _CONTROLLERS]


def _clearly_exceeds(error: float, other: float, sampling_error: float) -> bool:
    """Return whether one RMS error is notably larger than weather alone could make the other."""
    noise = 0 if math.isnan(sampling_error) else 2 * sampling_error
    return error > (1 + _NOTABLE_CHANGE) * math.hypot(other, noise)


def headline(skill: Skill, about: Description) -> str:
    """Give the policy's errors on the held-out data, or else say that there are none."""
    parts = {_fairest_part(skill, field) for field in about.rewarded}
    part = next((each for each in _DATA if each in parts), TRAINED)
    opening = "Nothing was held out. On the training data, the policy's RMS error in"
    if part in _DATA:
        opening = f"On {_DATA[part]}, the policy's RMS error in"
    sentences = []
    for field in about.rewarded:
        agent, constant, default = _errors(skill, field, part)
        if not math.isfinite(default):
            continue
        own = amount(agent, field.units) if math.isfinite(agent) else "unknown (its run failed)"
        sentences.append(
            f"{opening} {field.name} is {own}, against {constant:z.3g} for the best constant and "
            f"{default:z.3g} for default physics."
        )
        opening = "Its RMS error in"
    return " ".join(sentences) or "Skill is not reported, because default physics has no score."


def formula_sentences(skill: Skill, about: Description) -> Iterator[str]:
    """Say how much of the policy's gain over the best constant its formula keeps, if it has one."""
    seeds = skill.seeds_of("formula")
    if not seeds:
        return
    sentences = []
    for field in about.rewarded:
        part = _fairest_part(skill, field)
        constant = skill.value("constant", field.name, part, "rmse")
        agent = skill.value("agent", field.name, part, "rmse", seeds)
        formula = skill.value("formula", field.name, part, "rmse")
        if not math.isfinite(constant):
            continue
        if not math.isfinite(formula):
            yield "The run with the formula failed. Distil it with another number of --terms."
            return
        where = f" on {_DATA[part]}" if part in _DATA else ""
        sentences.append(
            f"The formula's RMS error in {field.name}{where} is {amount(formula, field.units)}, "
            f"against {agent:z.3g} for the policy."
        )
        noise = skill.value("constant", field.name, part, "sampling_error")
        if skill.gain.verdict is Verdict.BEATS and _clearly_exceeds(constant, agent, noise):
            share = (constant - formula) / (constant - agent)
            sentences.append(
                f"As a formula, the policy keeps {share:z.0%} of its gain over the best constant."
            )
    if sentences:
        yield " ".join(sentences)


def _change_in_mean(skill: Skill, field: Field) -> Iterator[str]:
    """Yield a sentence if the policy moves the mean of a field that has no observations."""
    agent = skill.value("agent", field.name, TRAINED, "mean")
    default = skill.value("default", field.name, TRAINED, "mean")
    spread = skill.value("default", field.name, TRAINED, "spread")
    change = abs(agent - default)
    if change > max(_NOTABLE_SHIFT * spread, 1e-6 * abs(default)):
        verb = "raises" if agent > default else "lowers"
        yield (
            f"The policy {verb} the mean of the watched field {field.name} by {change:.3g}, from "
            f"{amount(default, field.units)} under default physics. There are no observations to "
            "show whether that is better."
        )


def side_effects(skill: Skill, about: Description) -> Iterator[str]:
    """Yield a sentence for each watched field that got worse, or that moved.

    A watched field is one that is reported, but plays no part in training.
    """
    watched = about.fields_of("states")[len(about.rewarded) :]
    for field in watched:
        is_unobserved = math.isnan(
            skill.value("default", field.name, _fairest_part(skill, field), "rmse")
        )
        if is_unobserved:
            yield from _change_in_mean(skill, field)
        for part, data in (_DATA | {TRAINED: "data that were not held out"}).items():
            agent, constant, default = _errors(skill, field, part)
            noise = skill.value("agent", field.name, part, "sampling_error")
            if _clearly_exceeds(agent, min(default, constant), noise):
                worse = "got worse" if agent > default else "is worse than with the best constant"
                where = f" on the {data}" if about.has_held_out else ""
                yield (
                    f"The watched field {field.name} {worse}: its RMS error{where} is "
                    f"{amount(agent, field.units)}, against {default:z.3g} for default physics and "
                    f"{constant:z.3g} for the best constant."
                )
                break


def _with_units(field: Field) -> str:
    return field.name if field.units in ("", "1") else f"{field.name} ({field.units})"


def skill_table(name: str, label: str, skill: Skill, about: Description) -> Table:
    """Return a table of each variable's metrics, for each part of the data and each controller."""
    rows: list[list[Cell]] = []
    controllers = _CONTROLLERS
    if skill.seeds_of("formula"):
        controllers = {"agent": "Policy", "formula": "Formula"} | _CONTROLLERS
    for field in about.fields_of("states"):
        variable = _with_units(field)
        if field not in about.rewarded:
            variable += ", watched"
        for part, words in PARTS.items():
            if math.isnan(skill.value("default", field.name, part, "mean")):
                continue
            for controller, title in controllers.items():
                values = [skill.value(controller, field.name, part, each) for each in _METRICS]
                shown = [None if math.isnan(value) else value for value in values]
                rows.append([variable, words, title, *shown])
    caption = (
        f"Skill of {label} over {skill.steps:,} steps, with no further learning. The policy's "
        "figures are means over its seeds. The sampling error is the RMSE that weather alone would "
        "leave in a run of this length. The spread is the standard deviation about the mean, or "
        "about the seasonal cycle."
    )
    return Table(
        f"{name}-skill", caption, ["Variable", "Part", "Controller", *_METRICS.values()], rows
    )


def site_table(name: str, label: str, skill: Skill, about: Description) -> Table:
    """Return a table of each site's RMS error and bias, for the policy and the baselines."""
    rows: list[list[Cell]] = []
    areas = Weighting.of(about).areas
    for site in about.sites:
        own = skill.at_site(site.name)
        weight = float(areas[site.points].sum() / areas.sum() * len(about.sites))
        start = str(site.clock.label_at(0)) if site.clock else None
        for field in about.fields_of("states"):
            for part, words in PARTS.items():
                errors = _errors(own, field, part)
                if math.isfinite(errors[-1]):
                    variable = _with_units(field)
                    bias = own.value("agent", field.name, part, "bias")
                    rows.append([site.name, start, weight, variable, words, *errors, bias])
    caption = (
        f"Skill of {label} at each site: the RMS error under each controller, and the policy's "
        "bias. The weights have a mean of 1."
    )
    columns = ["Site", "Start", "Weight", "Variable", "Part", *_CONTROLLERS.values(), "Bias"]
    return Table(f"{name}-sites", caption, columns, rows)
