"""One field on one pair of axes: a number through time, or an array along its coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from rain.coordinates.fields import Field, places
from rain.envs.rendering import Track
from rain.rollouts.model import Description, bounds
from rain.support.arrays import Array, mean_of_present
from rain.support.figures import AGENT, plain, with_units


class Panel:
    """An array with several axes is averaged over all but the first."""

    def __init__(self, axes: Axes, description: Description, field: Field, at: slice) -> None:
        self.axes, self.at = axes, at
        along = [axis for axis in description.axes_of(field) if len(axis.values) > 1]
        self.along = along[0] if along else None
        self.upright = bool(self.along and self.along.name in ("pressure", "depth"))
        self._lines: dict[str, Line2D] = {}
        averaged = "".join(f", mean over {plain(axis.name)}" for axis in along[1:])
        # A title, since a label along a short axis would run into its neighbours.
        axes.set_title(
            with_units(field.name, field.units) + averaged, loc="left", fontsize=9, pad=3
        )
        axes.tick_params(labelsize=8)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.25)
        label = plain(self.along.label) if self.along else "step"
        (axes.set_ylabel if self.upright else axes.set_xlabel)(label, fontsize=9)
        if self.upright:
            axes.invert_yaxis()
        if self.along is None:
            axes.set_xlim(0, description.episode_steps)

    def show(self, label: str, values: Array, first: int = 0, **style: Any) -> None:
        """Draw or redraw a line, from (step, ..., vector) values that begin at step `first`."""
        if label not in self._lines:
            few = self.along is not None and len(self.along.values) < 20
            (self._lines[label],) = self.axes.plot([], [], marker="." * few, label=label, **style)
        if not len(values):
            self._lines[label].set_data([], [])
            return
        if self.along is None:
            x, y = first + np.arange(len(values)), values[:, self.at.start]
        else:
            x = self.along.values
            y = mean_of_present(values[-1][..., self.at].reshape(len(x), -1).T)
        self._lines[label].set_data((y, x) if self.upright else (x, y))
        self.include(np.asarray(self._lines[label].get_xydata()))

    def include(self, points: Array) -> None:
        """Widen the view to hold some points. It never narrows, which keeps frames steady."""
        self.axes.update_datalim(points[np.isfinite(points).all(1)])
        self.axes.autoscale_view()


def stacked(panels: Sequence[Panel]) -> None:
    """Label an axis that a panel shares with the one below it only once."""
    for upper, lower in zip(panels, panels[1:], strict=False):  # noqa: RUF007
        if upper.axes.get_xlabel() == lower.axes.get_xlabel() != "":
            upper.axes.set_xlabel("")
            upper.axes.tick_params(labelbottom=False)


class ParameterPanels:
    """The first parameters, as many as there are axes, beside the baselines' values."""

    def __init__(
        self, axes: Sequence[Axes], description: Description, baselines: list[Track]
    ) -> None:
        fields = zip(axes, places(description.fields_of("actions")), strict=False)
        self.panels = [Panel(each, description, field, at) for each, (field, at) in fields]
        limits = np.array(bounds(description.actions))
        for panel in self.panels:
            middle = np.full(2, panel.along.values.mean() if panel.along else 0.0)
            ends = middle, np.array([limits[0, panel.at].min(), limits[1, panel.at].max()])
            panel.include(np.transpose(ends[::-1] if panel.upright else ends))
            for track, dashes in zip(baselines, ("--", ":"), strict=False):
                panel.show(track.label, track.actions, 1, color=track.colour, linestyle=dashes)
        stacked(self.panels)

    def update(self, actions: Array) -> None:
        """Show the agent's actions so far."""
        for panel in self.panels:
            panel.show("agent", actions, 1, color=AGENT, linewidth=1.2, zorder=1.5)
