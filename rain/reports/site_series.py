"""Draw an episode at each site, beside its observations."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.coordinates.fields import field_slices
from rain.rollouts.description import Description, Site
from rain.rollouts.rollout import play
from rain.runs.folder import RunFolder
from rain.scoring.controllers import AGENT, CONSTANT, DEFAULT, Controller, Lineup, holding
from rain.support import figures as style
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import new_figure, plain, with_units

_MOST_PANELS = 48
_TICKS = 3
#: The name, colour and width of each line. The constant may lie on default physics.
_LOOKS = {
    DEFAULT: ("default physics", style.DEFAULT, 1.6),
    CONSTANT: ("best constant", style.CONSTANT, 0.9),
    AGENT: ("policy", style.AGENT, 0.9),
}


def _play(run: RunFolder, seed: int) -> tuple[Description, Lineup, Array, Array]:
    """Return the (step, copy, ...) states of an episode, and all the (step, ...) observations."""
    config = run.config.with_held_out_sites()
    with config.make_model(len(_LOOKS)) as model, np.errstate(all="ignore"):
        about = model.description
        lineup = Lineup(
            [
                Controller(DEFAULT, holding(about.default_action)),
                Controller(CONSTANT, holding(run.baselines.constant)),
                Controller(AGENT, run.policy(seed)),
            ]
        )
        observed = np.full((about.episode_steps, *about.state_shape), np.nan)

        def note_observations(*_: Array) -> None:
            end = int(model.elapsed[0])
            for _part, comparison in model.reported(0):
                period = observed[max(end - math.ceil(comparison.decisions), 0) : end]
                period[:] = np.where(np.isnan(comparison.target), period, comparison.target)

        model.start_reporting()
        states = play(model, lineup, 0, range(about.episode_steps + 1), note_observations).states[
            1:
        ]
    return about, lineup, states, observed


def _label_times(axes: Axes, site: Site, about: Description) -> None:
    if site.clock is None:
        axes.set_xlabel("step", fontsize=8)
        return
    decisions = np.linspace(0, about.episode_steps, 2 * _TICKS + 1)[1::2].round().astype(int)
    dates = [site.clock.label_at(site.spin_up + about.substeps * each) for each in decisions]
    axes.set_xticks(decisions, [str(each) for each in dates])


def site_series_figure(run: RunFolder, seed: int) -> Figure:
    """Draw each rewarded quantity at each site. One with several values is drawn as their mean."""
    about, lineup, states, observed = _play(run, seed)
    panels = [(site, *each) for each in field_slices(about.rewarded) for site in about.sites]
    shown = panels[:_MOST_PANELS]
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(12, 2.2 * rows + 0.6)
    for number, (site, field, at) in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, number)
        targets = observed[:, site.points, at].reshape(len(observed), -1)
        is_observed = ~np.isnan(targets).all(0)
        steps = np.arange(len(observed))
        axes.plot(
            steps, mean_of_present(targets.T), ".", color=style.OBSERVED, ms=2, label="observed"
        )
        for copy, (name, _) in enumerate(lineup.labels):
            own = states[:, copy, site.points, at].reshape(len(states), -1)[:, is_observed]
            label, colour, width = _LOOKS[name]
            axes.plot(mean_of_present(own.T), color=colour, linewidth=width, label=label)
        held_out = " (held out)" if site.is_held_out else ""
        axes.set_title(plain(site.name) + held_out, fontsize=10)
        axes.set_ylabel(with_units(field.name, field.units), fontsize=8)
        axes.tick_params(labelsize=8)
        _label_times(axes, site, about)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, markerscale=4)
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} series")
    return figure
