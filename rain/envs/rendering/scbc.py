"""Pictures of the simple climate bias correction task, whose state is one temperature."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rain.envs.rendering import Comparison, Track
from rain.envs.rendering.watching import pygame
from rain.models.scbc import KELVIN_PER_UNIT, OBSERVED, to_kelvin
from rain.rollouts.description import Description
from rain.support import figures as style
from rain.support.arrays import Array

SIZE = (320, 480)  # pixels
MARK_SPACING = 25  # K
_OBSERVED_KELVIN = float(to_kelvin(OBSERVED))
_TUBE = pygame.Rect(130, 50, 36, 350)  # the thermometer's left, top, width and height, in pixels


class Scene:
    """A thermometer, with marks every 25 K and a line at the observed temperature."""

    def __init__(self, description: Description, baselines: list[Track]) -> None:
        pygame.font.init()
        self.font = pygame.font.Font(None, 22)

    def _write(self, surface: pygame.Surface, text: str, **position: tuple[int, int]) -> None:
        image = self.font.render(text, True, "black")
        surface.blit(image, image.get_rect(**position))

    def frame(self, agent: Track) -> Array:
        """Return an RGB image of the latest temperature."""
        temperature = float(agent.states[-1, 0])
        surface = pygame.Surface(SIZE)
        surface.fill("white")

        def height(scaled: float) -> int:
            """Return the row of pixels for a temperature on the model's scale of 0 to 1."""
            return round(_TUBE.bottom - scaled * _TUBE.height)

        pygame.draw.rect(surface, "gray88", _TUBE)
        pygame.draw.circle(surface, "red3", (_TUBE.centerx, _TUBE.bottom + 26), 32)
        level = height(temperature)
        pygame.draw.rect(surface, "red3", (_TUBE.left, level, _TUBE.width, _TUBE.bottom - level))
        for mark in np.arange(0, KELVIN_PER_UNIT + 1, MARK_SPACING) / KELVIN_PER_UNIT:
            y = height(mark)
            pygame.draw.line(surface, "gray30", (_TUBE.left - 12, y), (_TUBE.left, y), 2)
            self._write(surface, f"{to_kelvin(mark):.2f} K", midright=(_TUBE.left - 18, y))
        y = height(OBSERVED)
        pygame.draw.line(surface, "black", (_TUBE.left, y), (_TUBE.right + 14, y), 3)
        self._write(surface, f"target {_OBSERVED_KELVIN:.2f} K", midleft=(_TUBE.right + 20, y))
        title = f"step {len(agent.actions)}: {to_kelvin(temperature):.2f} K"
        self._write(surface, title, center=(SIZE[0] // 2, 20))
        return pygame.surfarray.array3d(surface).swapaxes(0, 1).copy()


def _draw_temperature(axes: Axes, episode: Comparison) -> None:
    """Draw the temperature through the episode, under the agent and under each baseline."""
    kelvin = to_kelvin(episode.agent.states[:, 0])
    for track in episode.baselines:
        axes.plot(to_kelvin(track.states[:, 0]), color=track.colour, label=track.label)
    axes.plot(kelvin, color=style.AGENT, linewidth=4, alpha=0.6, label="agent", zorder=1)
    axes.axhline(
        _OBSERVED_KELVIN, color=style.OBSERVED, linestyle="--", linewidth=1, label="observed"
    )
    axes.set(xlabel="step", ylabel="temperature (K)", title="Temperature through an episode")
    axes.legend(frameon=False)


def _draw_policy(figure: Figure, axes: Axes, episode: Comparison) -> None:
    """Draw the policy's heating against temperature, and the states that the episode visited."""
    agent = episode.agent
    states = np.linspace(agent.states.min(), agent.states.max() + 0.2)[:, None]
    policy = episode.policy
    if len(policy.observations) == 1 and not policy.memory_size:  # it sees the temperature alone
        axes.plot(
            to_kelvin(states), policy(states), color=style.AGENT, linewidth=1, label="the policy"
        )

    kelvin = to_kelvin(agent.states[:-1, 0])  # before each action
    heating = agent.actions[:, 0]
    steps = np.arange(1, len(heating) + 1)
    visited = axes.scatter(kelvin, heating, c=steps, norm="log", zorder=3, label="visited")
    for track in episode.baselines[1:]:  # the best constant, if it is known
        axes.axhline(track.actions[0, 0], color=track.colour, linewidth=1, label=track.label)
    axes.legend(frameon=False)
    axes.axvline(_OBSERVED_KELVIN, color=style.OBSERVED, linestyle="--", linewidth=1)
    axes.set(
        xlabel="temperature (K)",
        ylabel="next heating (100 K/step)",
        title="State against next action",
    )
    figure.colorbar(visited, label="step")


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    figure = style.new_figure(10, 3.6)
    left, right = figure.subplots(1, 2)
    _draw_temperature(left, episode)
    _draw_policy(figure, right, episode)
    return {"episode": (figure, f"{episode.label}: one noise-free episode.")}
