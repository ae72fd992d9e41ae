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
from rain.support.files import atomic_write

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
    """Return an episode's images. They thin out as it goes on, since most change comes early."""
    length = agent.times[-1]
    steps = {round(length * (frame / MOST_FRAMES) ** 2) for frame in range(MOST_FRAMES + 1)}
    return (scene.frame(agent.until(step)) for step in sorted(steps))


def save_animation(images: Iterable[Array], path: Path) -> None:
    """Write frames in the format of the path's suffix."""
    first, *rest = map(Image.fromarray, images)
    with atomic_write(path) as scratch:
        first.save(
            scratch, save_all=True, append_images=rest, duration=1000 // FRAMES_PER_SECOND, loop=0
        )


def _open_display() -> bool:
    """Start pygame's display, and return whether a window on it would be seen."""
    driver_is_chosen = bool(os.environ.get("SDL_VIDEODRIVER"))  # the user's choice is trusted
    has_server = bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    if sys.platform == "linux" and not has_server and not driver_is_chosen:
        return False
    try:
        pygame.display.init()
        return driver_is_chosen or pygame.display.get_driver() not in _INVISIBLE_DRIVERS
    except pygame.error:
        return False


class Window:
    """A pygame window. Once the user closes it, further frames are ignored."""

    def __init__(self, title: str, frames_per_second: int = FRAMES_PER_SECOND) -> None:
        if not _open_display():
            raise RainError(
                "There is no display to open a window on. Save an animation with "
                "'rain evaluate --animation FILE.gif', or use render_mode='rgb_array'."
            )
        pygame.display.set_caption(title)
        self.open = True
        self._clock = pygame.time.Clock()
        self._frames_per_second = frames_per_second

    def show(self, frame: Array) -> None:
        """Show an RGB image, and wait until the next is due."""
        if self.open and any(event.type == pygame.QUIT for event in pygame.event.get()):
            self.close()
        if self.open:
            image = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
            screen = pygame.display.get_surface() or pygame.display.set_mode(image.get_size())
            screen.blit(image, (0, 0))
            pygame.display.flip()
            self._clock.tick(self._frames_per_second)

    def close(self) -> None:
        """Close the window."""
        self.open = False
        pygame.display.quit()
