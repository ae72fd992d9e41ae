"""Pictures of the bias-correction task."""

import numpy as np
from matplotlib.figure import Figure

from rain.envs.rendering import Comparison, Track
from rain.envs.rendering.watching import pygame
from rain.models.scbc import KELVIN_PER_UNIT, OBSERVED, to_kelvin
from rain.rollouts.model import Description
from rain.support import figures as style
from rain.support.arrays import Array

SIZE = (320, 480)  # pixels
MARK_SPACING = 25  # K
_TUBE = pygame.Rect(130, 50, 36, 350)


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
        self._write(surface, f"target {to_kelvin(OBSERVED):.2f} K", midleft=(_TUBE.right + 20, y))
        title = f"step {len(agent.actions)}: {to_kelvin(temperature):.2f} K"
        self._write(surface, title, center=(SIZE[0] // 2, 20))
        return pygame.surfarray.array3d(surface).swapaxes(0, 1).copy()


def figures(episode: Comparison) -> dict[str, tuple[Figure, str]]:
    """Return the report's figures and their captions, by name."""
    figure = style.new_figure(10, 3.6)
    course, response = figure.subplots(1, 2)
    kelvin = to_kelvin(episode.agent.states[:, 0])
    for track in episode.baselines:
        course.plot(to_kelvin(track.states[:, 0]), color=track.colour, label=track.label)
    course.plot(kelvin, color=style.AGENT, linewidth=4, alpha=0.6, label="agent", zorder=1)
    course.axhline(
        to_kelvin(OBSERVED), color=style.OBSERVED, linestyle="--", linewidth=1, label="observed"
    )
    course.set(xlabel="step", ylabel="temperature (K)", title="Temperature through an episode")
    course.legend(frameon=False)
    heating = episode.agent.actions[:, 0]
    steps = np.arange(1, len(heating) + 1)
    states = np.linspace(episode.agent.states.min(), episode.agent.states.max() + 0.2)[:, None]
    rule = episode.policy(states)
    response.plot(to_kelvin(states), rule, color=style.AGENT, linewidth=1, label="the policy")
    points = response.scatter(kelvin[:-1], heating, c=steps, norm="log", zorder=3, label="visited")
    for track in episode.baselines[1:]:
        response.axhline(track.actions[0, 0], color=track.colour, linewidth=1, label=track.label)
    response.legend(frameon=False)
    response.axvline(to_kelvin(OBSERVED), color=style.OBSERVED, linestyle="--", linewidth=1)
    response.set(
        xlabel="temperature (K)",
        ylabel="next heating (100 K/step)",
        title="State against next action",
    )
    figure.colorbar(points, label="step")
    return {"episode": (figure, f"{episode.label}: one noise-free episode.")}
