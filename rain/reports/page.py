"""Write the report: one self-contained HTML page, with tables and figures as files beside it."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from rain.envs.rendering import Comparison, view_of
from rain.models.rollout import default_observations, play
from rain.reports import findings
from rain.reports.curves import learning_figure
from rain.reports.data import write_data
from rain.reports.groups import Group
from rain.runs.problem import require_same_problem
from rain.support.errors import RainError
from rain.support.figures import save_figure
from rain.support.files import write_text
from rain.support.version import __version__

PAGE = "report.html"


def _episode_figures(group: Group) -> dict[str, tuple[Figure, str]]:
    """Draw the leading run's median seed, so that the picture is typical rather than lucky."""
    (label, run), *_ = group.runs.items()
    history, config = run.history, run.config
    alive = np.flatnonzero(history.active)
    if not len(alive):
        raise RainError("every seed failed.")
    seed = history.seeds[alive[np.argsort(history.final_returns[alive])[(len(alive) - 1) // 2]]]
    require_same_problem(run.path, config, "Its tables are those of the problem as it was.")
    policy = run.policy(seed)
    with config.make_model() as model:
        default, played = default_observations(model), play(model, policy)
    name = f"{label}, its median seed ({seed})"
    episode = Comparison(
        name, model.description, played.observations[:, 0], played.actions[:, 0], default, policy
    )
    return view_of(config.env).figures(episode)


def _saved(figure: Figure, path: Path) -> str:
    """Write a figure as PNG and PDF, and return the PNG as a data URL."""
    save_figure(figure, path.with_suffix(".pdf"))
    save_figure(figure, path)
    return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()


def _section(group: Group, out: Path) -> dict[str, Any]:
    remarks = list(findings.remarks(group))
    curves = learning_figure(group.title, group.runs, group.threshold)
    figures = {"curves": (curves, findings.curves_caption(group))}
    try:
        figures |= _episode_figures(group)
    except RainError as error:
        remarks.append(f"There is no picture of an episode: {error}")
    tables = [
        findings.returns_table(group),
        *([findings.score_table(group)] if group.threshold else []),
    ]
    for table in tables:
        table.save(out / "tables")
    return {
        "group": group,
        "headline": findings.headline(group),
        "remarks": remarks,
        "tables": tables,
        "figures": [
            (_saved(figure, out / "figures" / f"{group.slug}-{name}.png"), caption)
            for name, (figure, caption) in figures.items()
        ],
    }


def write_report(groups: Sequence[Group], out: Path) -> Path:
    """Write the page, tables/ and figures/ in `out`, and return the page's path."""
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
    return out / PAGE
