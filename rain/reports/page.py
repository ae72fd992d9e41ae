"""Write the report: one self-contained HTML page, with tables and figures as files beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from rain.envs.rendering import Comparison, Track, baseline_tracks, view_of
from rain.reports import findings, twins
from rain.reports.curves import learning_figure
from rain.reports.data import write_data
from rain.reports.groups import Group
from rain.reports.learnt_function import learnt_figure
from rain.reports.maps import has_maps, map_figure
from rain.reports.skill import gain_kept, leads_with_skill, side_effects, skill_table
from rain.reports.skill import headline as skill_headline
from rain.reports.tables import Table
from rain.reports.verification import verification_table
from rain.rollouts.rollout import play
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run
from rain.runs.stored_fingerprint import TARGET_REMARKS, require_same_problem
from rain.runs.stored_formulas import formulas_of
from rain.runs.stored_skill import skill_of
from rain.runs.stored_verification import FIGURE, verification_of
from rain.simulators.program.run_storage import NotRecorded
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.support.files import write_text
from rain.support.version import __version__
from rain.verification.twins import Assessment, assess, twin_of

PAGE = "report.html"


def _median_seed(run: RunFolder) -> int:
    """Return the seed whose pictures are typical, rather than lucky."""
    history = run.history
    alive = np.flatnonzero(history.active)
    if not len(alive):
        raise RainError("every seed failed.")
    return history.seeds[alive[np.argsort(history.final_returns[alive])[(len(alive) - 1) // 2]]]


@dataclass
class _SkillPart:
    """What a report says of the leading run's skill."""

    sentences: list[str] = field(default_factory=list)
    formula: list[str] = field(default_factory=list)  # its lines
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)


def _skill_part(group: Group) -> _SkillPart:
    (label, run), *_ = group.runs.items()
    seed = _median_seed(run)
    with run.config.make_model() as model:
        about = model.description
    part = _SkillPart()
    formulas = formulas_of(run)
    if formulas:
        shown = seed if seed in formulas else next(iter(formulas))
        part.formula = [f"The formula of seed {shown}:", *formulas[shown].lines()]
    is_wanted = leads_with_skill(about) or bool(formulas)
    if about.target is None or not (is_wanted or has_maps(about)):
        return part
    skill = skill_of(run)
    if is_wanted:
        part.sentences = [skill_headline(skill, about), *side_effects(skill, about)]
        part.sentences += gain_kept(skill, about)
        part.tables = [skill_table(group.slug, label, skill, about)]
    alive = [each for each in run.history.seeds if each not in run.history.failures]
    if maps := map_figure(about, skill, alive.index(seed)):
        caption = f"{label}, its median seed ({seed}): time means over {skill.steps:,} steps."
        part.figures = {"maps": (maps, caption)}
    return part


def _episode_figures(group: Group, found: Assessment | None) -> dict[str, tuple[Figure, str]]:
    """Draw an episode of the leading run."""
    (label, run), *_ = group.runs.items()
    config = run.config
    seed = _median_seed(run)
    require_same_problem(run.path, config, "Its tables are those of the problem as it was.")
    policy, constant = run.policy(seed), list(run.baselines.constant_action.values())
    with config.make_model() as model:
        beside, played = baseline_tracks(model, constant), play(model, policy)
    name = f"{label}, its median seed ({seed})"
    visited = played.observations[:-1].reshape(-1, len(policy.observations)), None
    seen, true = found.true_function if found else visited
    where = "states of the truth" if found else "the states of one episode"
    figures = {"learnt": (learnt_figure(policy, seen, constant, true), f"{name}, at {where}.")}
    episode = Comparison(name, model.description, Track.of(played), beside, policy)
    return figures | view_of(config.env).figures(episode)


def _played_parts(
    group: Group, found: Assessment | None
) -> tuple[dict[str, tuple[Figure, str]], _SkillPart]:
    """Return what takes the model. Skill that is not recorded is not worth starting a program."""
    figures = _episode_figures(group, found)
    try:
        return figures, _skill_part(group)
    except NotRecorded:
        return figures, _SkillPart(["Its skill is not measured yet. Run rain evaluate first."])


def _assessed(group: Group) -> Assessment | None:
    """Judge the leading run's free runs, if the problem's truth is known."""
    run = group.first
    agents = {
        seed: run.policy(seed) for seed in run.history.seeds if seed not in run.history.failures
    }
    return assess(twin, agents) if (twin := twin_of(run.config)) and agents else None


def _saved(figure: Figure, path: Path) -> str:
    """Write a figure as PNG and PDF, and return the PNG as a data URL."""
    save_figure(figure, path.with_suffix(".pdf"))
    save_figure(figure, path)
    return _embedded(path)


def _all_saved(
    figures: dict[str, tuple[Figure, str]], group: Group, out: Path
) -> list[tuple[str, str]]:
    return [
        (_saved(figure, out / "figures" / f"{group.slug}-{name}.png"), caption)
        for name, (figure, caption) in figures.items()
    ]


def _embedded(path: Path) -> str:
    return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()


def _section(group: Group, out: Path) -> dict[str, Any]:
    remarks = list(findings.remarks(group))
    if (matching := group.first.path / TARGET_REMARKS).exists():
        remarks += matching.read_text(encoding="utf-8").splitlines()
    curves = learning_figure(group.title, group.runs, group.threshold)
    figures = {"curves": (curves, findings.curves_caption(group))}
    found = _assessed(group)
    skill = _SkillPart()
    try:
        episodes, skill = replayed_or_run(group.first.path, partial(_played_parts, group, found))
        figures |= episodes
    except RainError as error:
        remarks.append(f"There is no picture of an episode: {error}")
    tables = [
        findings.returns_table(group),
        *([findings.score_table(group)] if group.threshold else []),
    ]
    if found:
        label = next(iter(group.runs))
        tables.append(twins.closures_table(group.slug, label, found))
        figures["closures"] = twins.closures_figure(twin_of(group.first.config), label, found)
        remarks += twins.comparisons(found)
    pictures = _all_saved(figures, group, out)
    verdicts = []
    for number, (label, run) in enumerate(group.runs.items(), start=1):
        if verified := verification_of(run):
            tables.append(verification_table(f"{group.slug}-{number}", label, verified))
            verdicts.append(
                (f"{label}: verification {verified.headline}.", verified.overall.sentences)
            )
            if (run.path / FIGURE).exists():
                pictures.append((_embedded(run.path / FIGURE), f"Verification of {label}."))
    if unverified := [label for label, run in group.runs.items() if not verification_of(run)]:
        remarks.append(
            f"Not verified, so perhaps unfit for a climate model: {', '.join(unverified)}."
        )
    for table in tables + skill.tables:
        table.save(out / "tables")
    return {
        "group": group,
        "headline": findings.headline(group),
        "skill": skill,
        "maps": _all_saved(skill.figures, group, out),
        "remarks": remarks,
        "tables": tables,
        "verdicts": verdicts,
        "figures": pictures,
    }


def write_report(groups: Sequence[Group], out: Path) -> list[str]:
    """Write the page, tables/ and figures/ in `out`, and return its leading sentences."""
    frequencies = list(findings.frequency_tables(groups))
    for table in frequencies:
        table.save(out / "tables")
    write_data(groups, out / "tables")
    source = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    sections = [_section(group, out) for group in groups]
    write_text(
        out / PAGE,
        template.render(sections=sections, frequencies=frequencies, version=__version__),
    )
    return [
        f"{section['group'].title}: {sentence}"
        for section in sections
        for sentence in (*section["skill"].sentences, section["headline"])
    ]
