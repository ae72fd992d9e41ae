"""One look for all figures. They are drawn without pyplot, so no display is needed."""

from pathlib import Path

from matplotlib.figure import Figure

from rain.support.files import replacing

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ("#999999", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#6A3D9A", "#D55E00", "#0072B2")
AGENT, DEFAULT, CONSTANT, OBSERVED = "#0072B2", "#E69F00", "#009E73", "black"


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure, with its size in inches."""
    return Figure((width, height), layout="constrained")


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics, or hiding it from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path, dpi: int = 150) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def with_units(name: str, units: str) -> str:
    """Return an axis label."""
    return plain(name if units in ("", "1") else f"{name} ({units})")
