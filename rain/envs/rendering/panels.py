"""The panels that make up a picture of an episode, each showing one parameter or quantity."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from rain.coordinates.fields import Field, field_slices
from rain.envs.rendering import Track
from rain.rollouts.description import Description, bounds
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import AGENT, plain, with_units

_VERTICAL_COORDINATES = ("pressure", "depth")  # which are drawn increasing downwards
_FEW_POINTS = 20  # a profile with fewer than this has a marker at each


class Panel:
    """One field on one pair of axes: a number through time, or an array along its coordinate.

    An array with several coordinates is averaged over all but the first.

    Args:
        axes: Where to draw.
        description: The model's description.
        field: The parameter or quantity.
        at: Where the field's values lie in the vector of all actions, or of all states.
    """

    def __init__(self, axes: Axes, description: Description, field: Field, at: slice) -> None:
        self.axes = axes
        self.at = at
        coordinates = [axis for axis in description.axes_of(field) if len(axis.values) > 1]
        self.coordinate = coordinates[0] if coordinates else None
        self.is_vertical = bool(self.coordinate and self.coordinate.name in _VERTICAL_COORDINATES)
        self._lines: dict[str, Line2D] = {}

        # The field's name is a title, since a label along a short axis would overlap the next.
        title = with_units(field.name, field.units)
        for averaged in coordinates[1:]:
            title += f", mean over {plain(averaged.name)}"
        axes.set_title(title, loc="left", fontsize=9, pad=3)
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.25)
        if self.coordinate is None:
            axes.set_xlabel("step", fontsize=9)
            axes.set_xlim(0, description.episode_steps)
        elif self.is_vertical:
            axes.set_ylabel(plain(self.coordinate.label), fontsize=9)
            axes.invert_yaxis()
        else:
            axes.set_xlabel(plain(self.coordinate.label), fontsize=9)

    def show(self, label: str, values: Array, steps: Array, **style: Any) -> None:
        """Draw or redraw a line, from (step, ..., vector) values at some `steps`."""
        if label not in self._lines:
            is_sparse = self.coordinate is not None and len(self.coordinate.values) < _FEW_POINTS
            marker = "." if is_sparse else ""
            self._lines[label] = self.axes.plot([], [], marker=marker, label=label, **style)[0]
        line = self._lines[label]
        if not len(values):
            line.set_data([], [])
            return
        if self.coordinate is None:
            positions = steps
            shown = values[:, self.at.start]
        else:
            positions = self.coordinate.values
            latest = values[-1][..., self.at].reshape(len(positions), -1)
            shown = mean_of_present(latest.T)
        points = self._as_points(positions, shown)
        line.set_data(points.T)
        self._include(points)

    def include_range(self, low: float, high: float) -> None:
        """Widen the view to hold a range of the field's values."""
        position = self.coordinate.values.mean() if self.coordinate else 0.0
        self._include(self._as_points(np.full(2, position), np.array([low, high])))

    def _as_points(self, positions: Array, values: Array) -> Array:
        """Return a row (x, y) for each of the field's values."""
        return np.column_stack((values, positions) if self.is_vertical else (positions, values))

    def _include(self, points: Array) -> None:
        """Widen the view to hold some points. It never narrows, which keeps frames steady."""
        self.axes.update_datalim(points[np.isfinite(points).all(1)])
        self.axes.autoscale_view()


def hide_repeated_labels(panels: Sequence[Panel]) -> None:
    """In a column of panels, remove the labels of any x axis that the panel below repeats."""
    for upper, lower in pairwise(panels):
        label = upper.axes.get_xlabel()
        if label and label == lower.axes.get_xlabel():
            upper.axes.set_xlabel("")
            upper.axes.tick_params(labelbottom=False)


class ParameterPanels:
    """A column of panels of the agent's parameters, with the baselines' values as broken lines.

    If there are more parameters than pairs of axes, only the first are shown.
    """

    def __init__(
        self, axes: Sequence[Axes], description: Description, baselines: list[Track]
    ) -> None:
        fields = zip(axes, field_slices(description.fields_of("actions")), strict=False)
        self.panels = [Panel(each, description, field, at) for each, (field, at) in fields]
        low, high = bounds(description.actions)
        for panel in self.panels:
            panel.include_range(low[panel.at].min(), high[panel.at].max())
            for track, dashes in zip(baselines, ("--", ":"), strict=False):
                panel.show(
                    track.label,
                    track.actions,
                    track.times[1:],
                    color=track.colour,
                    linestyle=dashes,
                )
        hide_repeated_labels(self.panels)

    def update(self, agent: Track) -> None:
        """Draw the agent's actions so far."""
        for panel in self.panels:
            panel.show(
                "agent", agent.actions, agent.times[1:], color=AGENT, linewidth=1.2, zorder=1.5
            )
