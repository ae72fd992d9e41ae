"""Write the report: one self-contained HTML page, with tables and figures as files beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rain.baselines.fingerprint import cached_fingerprints
from rain.envs.rendering import Comparison, Track, baseline_tracks, view_of
from rain.reports import findings, paper_scores, twins
from rain.reports.curves import learning_figure
from rain.reports.data import write_data
from rain.reports.groups import Group
from rain.reports.html import data_url, write_page
from rain.reports.learnt_function import learnt_figure
from rain.reports.maps import has_maps, map_figure
from rain.reports.site_series import site_series_figure
from rain.reports.skill import (
    formula_sentences,
    leads_with_skill,
    side_effects,
    site_table,
    skill_table,
)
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
from rain.support.cores import require_memory
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.support.wording import listed
from rain.verification.memory import playing_bytes
from rain.verification.twins import Assessment, assess, twin_of

PAGE = "report.html"

_Figures = dict[str, tuple[Figure, str]]  # each figure and its caption, by the end of its file name
_Picture = tuple[str, str]  # a PNG as a data URL, and its caption


@dataclass
class _SkillPart:
    """What a report says of the leading run's skill against the observations."""

    sentences: list[str] = field(default_factory=list)
    formula: list[str] = field(default_factory=list)  # its lines
    tables: list[Table] = field(default_factory=list)
    figures: _Figures = field(default_factory=dict)


@dataclass
class _Section:
    """All that page.html shows of one group of runs."""

    group: Group
    headline: str
    remarks: list[str]
    tables: list[Table]  # the table of returns comes first
    skill: _SkillPart = field(default_factory=_SkillPart)
    maps: list[_Picture] = field(default_factory=list)
    figures: list[_Picture] = field(default_factory=list)
    verdicts: list[tuple[str, list[str]]] = field(default_factory=list)  # each with its findings


def _median_seed(run: RunFolder) -> int:
    """Return the seed with the median return, whose pictures are typical rather than lucky."""
    history = run.history
    alive = np.flatnonzero(history.active)
    if not len(alive):
        raise RainError("every seed failed.")
    worst_first = alive[np.argsort(history.final_returns[alive])]
    return history.seeds[worst_first[(len(alive) - 1) // 2]]


def _surviving_seeds(run: RunFolder) -> list[int]:
    return [seed for seed in run.history.seeds if seed not in run.history.failures]


def _policy_name(group: Group, seed: int) -> str:
    """Name the policy that is drawn, which is that of the leading run's median seed."""
    if len(group.first.history.seeds) == 1:
        return f"{group.leader}, seed {seed}"
    return f"{group.leader}, seed {seed} (the median)"


def _skill_part(group: Group) -> _SkillPart:
    run = group.first
    seed = _median_seed(run)
    with run.config.with_held_out_sites().make_model() as model:
        about = model.description
    part = _SkillPart()
    formulas = formulas_of(run)
    if formulas:
        shown = seed if seed in formulas else next(iter(formulas))
        part.formula = [f"The formula of seed {shown}:", *formulas[shown].lines()]
    states_skill = leads_with_skill(about) or bool(formulas)
    if about.target is None or not (states_skill or has_maps(about)):
        return part
    skill = skill_of(run)
    if states_skill:
        part.sentences = [skill_headline(skill, about), *side_effects(skill, about)]
        part.sentences += formula_sentences(skill, about)
        part.tables = [skill_table(group.slug, group.leader, skill, about)]
    if about.sites:
        part.tables.append(site_table(group.slug, group.leader, skill, about))
        caption = f"{_policy_name(group, seed)}: an episode at each site, beside the observations."
        part.figures = {"sites": (site_series_figure(run, seed), caption)}
    elif maps := map_figure(about, skill, run.history.position(seed)):
        caption = (
            f"{_policy_name(group, seed)}: the observed time means, and the errors in the model's "
            f"means over {skill.steps:,} steps."
        )
        part.figures = {"maps": (maps, caption)}
    return part


def _episode_figures(group: Group, assessment: Assessment | None) -> _Figures:
    """Play an episode of the leading run, and draw it and the function that the policy learnt."""
    run = group.first
    config = run.config
    seed = _median_seed(run)
    require_same_problem(run.path, config, "Its tables are those of the problem as it was.")
    policy = run.policy(seed)
    constant = run.baselines.constant.tolist()
    with config.make_model() as model:
        require_memory(playing_bytes(config, model.description, 3))
        baselines = baseline_tracks(model, constant)
        played = play(model, policy)
    if assessment:
        seen, true = assessment.true_function
        states = "states of the true model"
    else:
        seen = played.observations[:-1].reshape(-1, len(policy.observations))
        true = None
        states = "the states of one episode"
    name = _policy_name(group, seed)
    caption = f"{name}: the parameters that the policy sets, against its inputs, at {states}."
    figures = {}
    if not policy.memory_size:  # or else it is no function of its inputs
        figures["learnt"] = learnt_figure(policy, seen, constant, true), caption
    episode = Comparison(name, model.description, Track.of(played), baselines, policy)
    return figures | view_of(config.env).figures(episode)


def _played_parts(group: Group, assessment: Assessment | None) -> tuple[_Figures, _SkillPart]:
    """Return the parts of a section for which the model must be played or replayed."""
    figures = _episode_figures(group, assessment)
    try:
        return figures, _skill_part(group)
    except NotRecorded:  # a report does not start a costly program just to measure skill
        sentence = "The policy's skill is not measured yet. Run rain evaluate first."
        return figures, _SkillPart([sentence])


def _assess_twin(run: RunFolder) -> Assessment | None:
    """Compare a run's policies with the conventional closures, if the problem's truth is known."""
    twin = twin_of(run.config)
    seeds = _surviving_seeds(run)
    if not twin or not seeds or run.policies().memory_size:
        return None
    return assess(twin, {seed: run.policy(seed) for seed in seeds})


def _save_figures(figures: _Figures, group: Group, out: Path) -> list[_Picture]:
    """Write each figure as PNG and PDF, and return the pictures for the page."""
    pictures = []
    for name, (figure, caption) in figures.items():
        png = out / "figures" / f"{group.slug}-{name}.png"
        save_figure(figure, png.with_suffix(".pdf"))
        save_figure(figure, png)
        pictures.append((data_url(png), caption))
    return pictures


def _add_verifications(section: _Section) -> None:
    """Add what `rain verify` found of each run, and name the runs that it has not seen."""
    group = section.group
    unverified = []
    for number, (label, run) in enumerate(group.runs.items(), start=1):
        verification = verification_of(run)
        if not verification:
            unverified.append(label)
            continue
        verdict = f"Verification of {label}: {verification.headline}."
        if not verification.rows:  # it is out of date
            section.verdicts.append((verdict, verification.overall.sentences))
            continue
        section.tables.append(verification_table(f"{group.slug}-{number}", label, verification))
        if len(verification.seeds) > 1:
            verdict += " For the mean of the seeds:"
        section.verdicts.append((verdict, verification.overall.sentences))
        if (run.path / FIGURE).exists():
            caption = (
                f"Verification of {label}: the response to the first scenario, the error of the "
                "settled climate, and the parameter that changes most from step to step."
            )
            section.figures.append((data_url(run.path / FIGURE), caption))
    if unverified:
        section.remarks.append(
            f"Not verified yet: {listed(unverified)}. Run rain verify before you put a policy in a "
            "climate model, since one with a high return may still drift, or cancel a warming."
        )


def _section(group: Group, out: Path) -> _Section:
    """Gather one group's part of the page, and write its tables and figures in `out`."""
    run = group.first
    section = _Section(
        group=group,
        headline=findings.headline(group),
        remarks=list(findings.remarks(group)),
        tables=[findings.returns_table(group)],
    )
    if group.threshold:
        section.tables.append(paper_scores.score_table(group))
    target_remarks = run.path / TARGET_REMARKS
    if target_remarks.exists():
        section.remarks += target_remarks.read_text(encoding="utf-8").splitlines()

    curves = learning_figure(group.title, group.runs, group.threshold)
    figures = {"curves": (curves, findings.curves_caption(group))}
    assessment = _assess_twin(run)
    try:
        played, section.skill = replayed_or_run(run.path, partial(_played_parts, group, assessment))
        figures |= played
    except RainError as error:
        section.remarks.append(f"There is no picture of an episode: {error}")
    if assessment:
        section.tables.append(twins.closures_table(group.slug, group.leader, assessment))
        section.remarks += twins.comparisons(assessment)
        figures["closures"] = twins.closures_figure(twin_of(run.config), group.leader, assessment)

    section.figures = _save_figures(figures, group, out)
    section.maps = _save_figures(section.skill.figures, group, out)
    _add_verifications(section)
    for table in section.tables + section.skill.tables:
        table.save(out / "tables")
    return section


@cached_fingerprints()
def write_report(groups: Sequence[Group], out: Path) -> list[str]:
    """Write the page, tables/ and figures/ in `out`, and return the page's headlines."""
    frequencies = list(paper_scores.frequency_tables(groups))
    for table in frequencies:
        table.save(out / "tables")
    write_data(groups, out / "tables")
    sections = [_section(group, out) for group in groups]
    write_page("runs.html", out / PAGE, sections=sections, frequencies=frequencies)
    return [
        f"{section.group.title}: {sentence}"
        for section in sections
        for sentence in (section.headline, *section.skill.sentences)
    ]
