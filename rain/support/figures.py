"""The colours and labels that all figures share. None uses pyplot, so no display is needed."""

from pathlib import Path

from matplotlib.figure import Figure

from rain.support.files import atomic_write

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
PALETTE = ("#999999", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#6A3D9A", "#D55E00", "#0072B2")
AGENT = "#0072B2"  # blue
DEFAULT = "#E69F00"  # orange, for default physics
CONSTANT = "#009E73"  # green, for the best constant
OBSERVED = "black"


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure, with its size in inches."""
    return Figure((width, height), layout="constrained")


def plain(text: str) -> str:
    """Return a user's text in a form that Matplotlib shows as it was written."""
    escaped = text.replace("$", r"\$")  # which would begin mathematics
    if escaped.startswith("_"):  # which would hide a label from the legend
        return f" {escaped}"
    return escaped


def save_figure(figure: Figure, path: Path, dpi: int = 150) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=dpi)


def with_units(name: str, units: str) -> str:
    """Return an axis label such as "Ts (K)". A dimensionless quantity has only its name."""
    return plain(name if units in ("", "1") else f"{name} ({units})")
