"""Watch an episode, in a window or as a saved animation."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from rain.envs.rendering import Track, view_of
from rain.rollouts.model import Model
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.files import replacing

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
with warnings.catch_warnings(action="ignore"):
    import pygame

FRAMES_PER_SECOND = 10
MOST_FRAMES = 60
_INVISIBLE_DRIVERS = ("offscreen", "dummy", "evdev")


def make_scene(env: str, model: Model, baselines: list[Track]) -> Any:
    """Return the object that draws an environment's frames."""
    return view_of(env).Scene(model.description, baselines)


def frames(scene: Any, agent: Track) -> Iterator[Array]:
    """Draw an episode, skipping more steps as it goes on: most happens early."""
    spaced = {round(len(agent.actions) * (i / MOST_FRAMES) ** 2) for i in range(MOST_FRAMES + 1)}
    return (scene.frame(agent.until(step)) for step in sorted(spaced))


def save_animation(images: Iterable[Array], path: Path) -> None:
    """Write frames in the format of the path's suffix."""
    first, *rest = map(Image.fromarray, images)
    with replacing(path) as scratch:
        first.save(
            scratch, save_all=True, append_images=rest, duration=1000 // FRAMES_PER_SECOND, loop=0
        )


class Window:
    """A pygame window. Once the user closes it, further frames are ignored."""

    def __init__(self, title: str, frames_per_second: int = FRAMES_PER_SECOND) -> None:
        chosen = os.environ.get("SDL_VIDEODRIVER")
        no_server = not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
        try:
            if sys.platform == "linux" and no_server and not chosen:
                raise pygame.error
            pygame.display.init()
            if pygame.display.get_driver() in _INVISIBLE_DRIVERS and not chosen:
                raise pygame.error
        except pygame.error:
            raise RainError(
                "There is no display to open a window on. Save an animation with "
                "'rain.evaluate --animation FILE.gif', or use render_mode='rgb_array'."
            ) from None
        pygame.display.set_caption(title)
        self.open = True
        self._clock, self._rate = pygame.time.Clock(), frames_per_second

    def show(self, frame: Array) -> None:
        """Show an RGB image, and wait until the next is due."""
        if self.open and any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
        if self.open:
            image = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
            screen = pygame.display.get_surface() or pygame.display.set_mode(image.get_size())
            screen.blit(image, (0, 0))
            pygame.display.flip()
            self._clock.tick(self._rate)

    def close(self) -> None:
        """Close the window."""
        self.open = False
        pygame.display.quit()
