"""Pictures for any model: its parameters, and its state against the target."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from rain.coordinates.fields import places
from rain.envs.rendering import Comparison, Track
from rain.envs.rendering.panels import Panel, ParameterPanels, stacked
from rain.rollouts.model import Description
from rain.support.arrays import Array
from rain.support.figures import OBSERVED, new_figure

MOST_PANELS = 6


def pixels(figure: Figure) -> Array:
    """Return a figure as an RGB image. Its layout is then fixed, which keeps frames steady."""
    canvas = (
        figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    )
    canvas.draw()
    figure.set_layout_engine("none")
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class Scene:
    """Numbers are drawn through time, and arrays as they are at the latest step."""

    def __init__(self, description: Description, baselines: list[Track]) -> None:
        self.baselines = baselines
        counts = [len(description.fields_of(kind)) for kind in ("actions", "states")]
        self.figure = new_figure(10, 3.2 + 0.6 * min(max(counts), MOST_PANELS))
        left, right = (
            [self.figure.add_subplot(cell) for cell in half.subgridspec(min(count, MOST_PANELS), 1)]
            for half, count in zip(self.figure.add_gridspec(1, 2), counts, strict=True)  # type: ignore[call-overload]
        )
        self.parameters = ParameterPanels(left, description, baselines)
        fields = zip(right, places(description.fields_of("states")), strict=False)
        self.states = [Panel(axes, description, field, at) for axes, (field, at) in fields]
        stacked(self.states)
        self._some = f" (the first {MOST_PANELS})" * (max(counts) > MOST_PANELS)

    def update(self, agent: Track) -> Figure:
        """Show an episode so far."""
        step = len(agent.actions)
        self.parameters.update(agent.actions)
        for panel in self.states:
            if np.isfinite(agent.targets).any():
                panel.show("target", agent.targets[1:], 1, color=OBSERVED, linewidth=2.5)
            for track in (*(each.until(step) for each in self.baselines), agent):
                panel.show(track.label, track.states, color=track.colour)
        if not self.figure.legends:
            entries = self.states[0].axes.get_legend_handles_labels()
            self.figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
        self.figure.suptitle(f"Parameters and state{self._some}, to step {step:,}")
        return self.figure

    def frame(self, agent: Track) -> Array:
        """Return an RGB image of an episode so far."""
        return pixels(self.update(agent))


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    figure = Scene(episode.description, episode.baselines).update(episode.agent)
    return {"episode": (figure, f"{episode.label}: one noise-free episode. Profiles are its last.")}
