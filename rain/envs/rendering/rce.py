"""Pictures of the radiative-convective column."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rain.envs.rendering import Comparison, Track
from rain.envs.rendering.generic import pixels
from rain.envs.rendering.panels import ParameterPanels
from rain.envs.rendering.tephigram import draw_tephigram, to_chart
from rain.models.column import LEVELS_HPA
from rain.rollouts.description import Description
from rain.support.arrays import Array
from rain.support.figures import AGENT, OBSERVED, new_figure

HIGHLIGHTED_HPA = (100, 200)  # the levels that the paper reports


def _empty_lines(axes: Axes, colours: dict[str, str]) -> list[Line2D]:
    """Add a line with no data yet for each label, in its colour."""
    return [
        axes.plot([], [], "o-", ms=3, color=colour, label=label)[0]
        for label, colour in colours.items()
    ]


class _Column:
    """Two panels that compare temperature profiles with the observed one, in degC by level.

    `chart` is a tephigram, and `errors` shows each profile's difference from the observations.
    """

    def __init__(self, chart: Axes, errors: Axes, observed: Array, baselines: list[Track]) -> None:
        self.observed = observed
        self.chart = chart
        self.errors = errors
        draw_tephigram(chart)
        chart.plot(*to_chart(LEVELS_HPA, observed), "o-", color=OBSERVED, ms=3, label="observed")
        colours = {track.label: track.colour for track in baselines} | {"agent": AGENT}
        self.profiles = _empty_lines(chart, colours)
        self.differences = _empty_lines(errors, colours)
        chart.legend(loc="lower left", fontsize=8)
        errors.axvline(0, color=OBSERVED, linewidth=1)
        errors.set(
            yscale="log", ylim=(1100, 9), xlabel="model - observed (K)", ylabel="pressure (hPa)"
        )
        ticks = [10, 20, 50, 100, 200, 500, 1000]
        errors.set_yticks(ticks, map(str, ticks))
        errors.set_title("Error by level")
        unobserved_hpa = LEVELS_HPA[np.isnan(observed)]
        if len(unobserved_hpa):
            on_axis = np.zeros_like(unobserved_hpa)
            marks = errors.plot(on_axis, unobserved_hpa, "x", color="0.5", label="not observed")
            errors.legend(handles=marks, loc="best", fontsize=8)
        errors.grid(alpha=0.25)

    def update(self, columns: list[Array], step: int) -> None:
        """Draw a temperature profile for each baseline, and then the agent's."""
        for profile, difference, celsius in zip(
            self.profiles, self.differences, columns, strict=True
        ):
            profile.set_data(*to_chart(LEVELS_HPA, celsius))
            difference.set_data(celsius - self.observed, LEVELS_HPA)
        widest = 1.15 * max(np.nanmax(abs(np.array(columns) - self.observed)), 1.0)
        self.errors.set_xlim(-widest, widest)
        self.chart.set_title(f"Tephigram, day {step}")


def improvements(observed: Array, default: Array, agent: Array) -> dict[int, float]:
    """Return by how many percent the agent cuts the default model's error at the paper's levels.

    A level is left out if it was not observed, or if the default model has no error there.
    """
    default_error = abs(default - observed)
    agent_error = abs(agent - observed)
    cuts = {}
    for hpa in HIGHLIGHTED_HPA:
        level = np.flatnonzero(hpa == LEVELS_HPA)[0]
        if default_error[level] > 0:
            cuts[hpa] = float(100 * (1 - agent_error[level] / default_error[level]))
    return cuts


def _final_rms_error(track: Track, observed: Array) -> float:
    """Return the root-mean-square error of an episode's last profile, in K."""
    return np.sqrt(np.nanmean((track.states[-1] - observed) ** 2))


def _caption(episode: Comparison, observed: Array, cuts: dict[int, float]) -> str:
    if cuts:
        changes = " and ".join(f"{cut:z.1f}% at {hpa} hPa" for hpa, cut in cuts.items())
        result = f"it cuts the default model's error by {changes}"
    else:
        agent = _final_rms_error(episode.agent, observed)
        default = _final_rms_error(episode.baselines[0], observed)
        result = f"its RMS error is {agent:.1f} K, and the default model's {default:.1f} K"
    caption = f"{episode.label}. On the last day {result}."
    if uncovered := ", ".join(f"{hpa:g}" for hpa in LEVELS_HPA[np.isnan(observed)]):
        caption += f" Not observed, and so not scored: {uncovered} hPa."
    return caption


class Scene:
    """The two parameters so far, beside a tephigram and the errors of the latest profiles."""

    def __init__(self, description: Description, baselines: list[Track]) -> None:
        assert description.target is not None
        self.baselines = baselines
        self.figure = new_figure(12, 4.8)
        layout = [["first", "chart", "errors"], ["second", "chart", "errors"]]
        axes = self.figure.subplot_mosaic(layout, width_ratios=[1, 1.25, 0.85])  # type: ignore[arg-type]
        self.parameters = ParameterPanels([axes["first"], axes["second"]], description, baselines)
        self.column = _Column(axes["chart"], axes["errors"], description.target, baselines)

    def update(self, agent: Track) -> Figure:
        """Draw an episode so far, and return the figure."""
        step = len(agent.actions)
        self.parameters.update(agent)
        profiles = [track.until(step).states[-1] for track in (*self.baselines, agent)]
        self.column.update(profiles, step)
        return self.figure

    def frame(self, agent: Track) -> Array:
        """Return an RGB image of an episode so far."""
        return pixels(self.update(agent))


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    scene = Scene(episode.description, episode.baselines)
    figure = scene.update(episode.agent)
    column = scene.column
    cuts = improvements(column.observed, episode.baselines[0].states[-1], episode.agent.states[-1])
    if cuts:  # make room for their labels, to the right of the lines
        low, high = column.errors.get_xlim()
        column.errors.set_xlim(low, high + 0.45 * (high - low))
    for hpa, cut in cuts.items():
        column.errors.annotate(
            f"{hpa} hPa: error\n{'cut' if cut >= 0 else 'up'} {abs(cut):.1f}%",
            (0.98, hpa),
            xycoords=("axes fraction", "data"),
            ha="right",
            va="center",
            fontsize=8,
        )
    return {"episode": (figure, _caption(episode, column.observed, cuts))}
