"""Draw the episode so far of one copy of a model, for an environment's `render`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from rain.rollouts.model import Model
from rain.support.arrays import Array
from rain.support.errors import unknown_name_error

if TYPE_CHECKING:
    from rain.envs.rendering.watching import Window

RENDER_MODES = ["human", "rgb_array"]
FRAMES_PER_SECOND = 20


class Film:
    """Keeps the states of a model's first copy, if they are to be drawn.

    Args:
        name: The environment's id.
        make_spare: Returns another such model, in which the baselines are played.
        mode: "human" for a window, "rgb_array" for an image, or None to draw nothing.
    """

    def __init__(self, name: str, make_spare: Callable[[], Model], mode: str | None) -> None:
        if mode not in (None, *RENDER_MODES):
            raise unknown_name_error("render mode", mode, RENDER_MODES)
        self.name = name
        self.mode = mode
        self._make_spare = make_spare
        self._steps: list[tuple[Array, Array, Array]] = []  # the state, the target and the action
        self._scene: Any = None
        self._window: Window | None = None

    @property
    def has_begun(self) -> bool:
        """Whether there is anything to draw."""
        return bool(self._steps)

    def note(self, model: Model) -> None:
        """Take in a model that has just been reset or stepped."""
        del self._steps[model.elapsed[0] :]
        self._steps.append((model.state[0], model.target_now[0], model.action[0]))
        if self.mode == "human":
            self.render()

    def render(self) -> Array | None:
        """Return the picture as (row, column, colour), or show it in a window."""
        if self.mode is None:
            return None
        from rain.envs.rendering import Track, baseline_tracks
        from rain.envs.rendering.watching import Window, make_scene
        from rain.support.figures import AGENT

        if self._scene is None:
            with self._make_spare() as spare:
                # A random model's default run would start elsewhere than this episode.
                baselines = baseline_tracks(spare) if spare.deterministic else []
                self._scene = make_scene(self.name, spare, baselines)
        states, targets, actions = map(np.array, zip(*self._steps, strict=True))
        frame = self._scene.frame(Track("agent", AGENT, states, targets, actions[1:]))
        if self.mode == "rgb_array":
            return frame
        if self._window is None:
            self._window = Window(self.name, FRAMES_PER_SECOND)
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close any window."""
        if self._window:
            self._window.close()
            self._window = None
