"""Pictures for any model: its parameters, and its state against the target."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from rain.coordinates.fields import field_slices
from rain.envs.rendering import Comparison, Track
from rain.envs.rendering.panels import Panel, ParameterPanels, hide_repeated_labels
from rain.rollouts.description import Description
from rain.support.arrays import Array
from rain.support.figures import OBSERVED, new_figure

MOST_PANELS = 6


def pixels(figure: Figure) -> Array:
    """Return a figure as an RGB image. Its layout is then fixed, which keeps frames steady."""
    canvas = figure.canvas
    if not isinstance(canvas, FigureCanvasAgg):
        canvas = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _column_of_axes(figure: Figure, region: SubplotSpec, fields: int) -> list[Axes]:
    """Divide a region of a figure into a pair of axes for each field, up to `MOST_PANELS`."""
    rows = min(fields, MOST_PANELS)
    grid = region.subgridspec(rows, 1)
    return [figure.add_subplot(grid[row]) for row in range(rows)]


class Scene:
    """A panel for each parameter on the left, and one for each scored quantity on the right.

    A single number is drawn through time, and an array as it is at the latest step.
    """

    def __init__(self, description: Description, baselines: list[Track]) -> None:
        self.baselines = baselines
        parameter_fields = description.fields_of("actions")
        state_fields = description.fields_of("states")
        most_fields = max(len(parameter_fields), len(state_fields))
        self.figure = new_figure(10, 3.2 + 0.6 * min(most_fields, MOST_PANELS))
        halves = self.figure.add_gridspec(1, 2)
        left = _column_of_axes(self.figure, halves[0], len(parameter_fields))
        right = _column_of_axes(self.figure, halves[1], len(state_fields))
        self.parameters = ParameterPanels(left, description, baselines)
        self.states = [
            Panel(axes, description, field, at)
            for axes, (field, at) in zip(right, field_slices(state_fields), strict=False)
        ]
        hide_repeated_labels(self.states)
        self._title = "Parameters and state"
        if most_fields > MOST_PANELS:
            self._title += f" (the first {MOST_PANELS})"

    def update(self, agent: Track) -> Figure:
        """Draw an episode so far, and return the figure."""
        step = int(agent.times[-1])
        self.parameters.update(agent)
        baselines = [track.until(step) for track in self.baselines]
        for panel in self.states:
            if np.isfinite(agent.targets).any():
                panel.show(
                    "target", agent.targets[1:], agent.times[1:], color=OBSERVED, linewidth=2.5
                )
            for track in (*baselines, agent):
                panel.show(track.label, track.states, track.times, color=track.colour)
        if not self.figure.legends:
            entries = self.states[0].axes.get_legend_handles_labels()
            self.figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
        self.figure.suptitle(f"{self._title}, to step {step:,}")
        return self.figure

    def frame(self, agent: Track) -> Array:
        """Return an RGB image of an episode so far."""
        return pixels(self.update(agent))


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    figure = Scene(episode.description, episode.baselines).update(episode.agent)
    caption = f"{episode.label}: one noise-free episode. Profiles are those of its last step."
    return {"episode": (figure, caption)}
