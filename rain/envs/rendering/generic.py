"""Pictures for any model: its state against the target, and its parameters through time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rain.envs.rendering import Comparison
from rain.models.model import Description, Variable
from rain.support.arrays import Array
from rain.support.figures import AGENT, DEFAULT, OBSERVED, new_figure, plain

MOST_PANELS = 6


def axis_label(variable: Variable) -> str:
    """Return a variable's name with its units."""
    return plain(variable.name if variable.units == "1" else f"{variable.name} ({variable.units})")


def pixels(figure: Figure) -> Array:
    """Return a figure as an RGB image. Its layout is then fixed, which keeps frames steady."""
    canvas = (
        figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    )
    canvas.draw()
    figure.set_layout_engine("none")
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class ParameterPanels:
    """Each action through an episode, beside its default. Surplus actions share the last panel."""

    def __init__(self, panels: Sequence[Axes], description: Description) -> None:
        self.lines = []
        for index, variable in enumerate(description.actions):
            axes = panels[min(index, len(panels) - 1)]
            shared = len(description.actions) > len(panels) and index >= len(panels) - 1
            self.lines += axes.plot([], [], color=AGENT, linewidth=0.6 if shared else 1.5)
            axes.axhline(
                description.default_action[index], color=DEFAULT, linestyle="--", linewidth=1
            )
            axes.update_datalim([(0, variable.low), (0, variable.high)])
            axes.autoscale_view()
            label = f"the others ({plain(variable.units)})" if shared else axis_label(variable)
            axes.set_xlim(0, description.episode_steps)
            axes.set_ylabel(label, fontsize=10 if len(panels) < 4 else 7)
            axes.tick_params(labelbottom=axes is panels[-1])
        panels[0].set_title("Parameters (dashed: default)")
        panels[-1].set_xlabel("step")

    def update(self, actions: Array) -> None:
        """Show these (step, action) values."""
        for index, line in enumerate(self.lines):
            line.set_data(np.arange(1, len(actions) + 1), actions[:, index] if len(actions) else [])


class Scene:
    """The parameters so far, and the latest state."""

    def __init__(self, description: Description, default_observations: Array) -> None:
        self.default = default_observations
        self.figure = new_figure(10, 5)
        rows = min(len(description.actions), MOST_PANELS)
        grid = self.figure.add_gridspec(rows, 2)
        panels = [self.figure.add_subplot(grid[row, 0]) for row in range(rows)]
        self.parameters = ParameterPanels(panels, description)
        self.axes = self.figure.add_subplot(grid[:, 1])
        marker = "o" if len(description.observations) < 20 else ""
        if description.target is not None:
            self.axes.plot(description.target, color=OBSERVED, marker=marker, label="target")
        start = default_observations[0]
        (self.default_line,) = self.axes.plot(
            start, color=DEFAULT, marker=marker, label="default physics"
        )
        (self.agent_line,) = self.axes.plot(start, color=AGENT, marker=marker, label="agent")
        units = plain(description.observations[0].units)
        self.axes.set(xlabel="component of the observation", ylabel=f"value ({units})")
        self.axes.legend(loc="lower center", frameon=False)

    def update(self, observations: Array, actions: Array) -> Figure:
        """Show an episode so far."""
        self.parameters.update(actions)
        self.agent_line.set_ydata(observations[-1])
        self.default_line.set_ydata(self.default[min(len(actions), len(self.default) - 1)])
        for line in (self.agent_line, self.default_line):
            self.axes.update_datalim(line.get_xydata())
        self.axes.autoscale_view()
        self.axes.set_title(f"State at step {len(actions)}")
        return self.figure

    def frame(self, observations: Array, actions: Array) -> Array:
        """Return an RGB image of an episode so far."""
        return pixels(self.update(observations, actions))


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    scene = Scene(episode.description, episode.default_observations)
    figure = scene.update(episode.observations, episode.actions)
    return {"episode": (figure, f"{episode.label}: the parameters, and the final state.")}
