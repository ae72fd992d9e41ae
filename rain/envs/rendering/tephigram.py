"""A tephigram's background, from tephi's thermodynamics, on ordinary Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from tephi import isopleths, transforms

from rain.support.arrays import Array

ISOBARS_HPA = (1000, 850, 700, 500, 300, 200, 100, 50)
MIXING_RATIOS = (0.01, 0.1, 1, 4, 16)  # g/kg


def to_chart(hpa: Array | float, celsius: Array | float) -> tuple[Array, Array]:
    """Return the chart's x and y: temperature and entropy, turned by 45 degrees."""
    return transforms.convert_Tt2xy(*transforms.convert_pT2Tt(*np.broadcast_arrays(hpa, celsius)))


def draw_tephigram(axes: Axes) -> None:
    """Draw isotherms, dry and moist adiabats, mixing ratios and isobars, from 1050 to 40 hPa."""
    celsius, hpa = np.linspace(-190, 90, 100), np.geomspace(1050, 5, 80)
    left, right = to_chart(1000, -45)[0], to_chart(1000, 65)[0]
    bottom, top = to_chart(1050, -45)[1], to_chart(40, -65)[1]
    thin: dict[str, Any] = {"linewidth": 0.5, "zorder": 1}
    for value in range(-160, 71, 10):
        axes.plot(*to_chart(hpa, value), "-" if value else "--", c="0.8" if value else "k", **thin)
    for theta in range(-60, 401, 20):
        axes.plot(
            *transforms.convert_Tt2xy(celsius, np.full_like(celsius, theta)), color="0.8", **thin
        )
    axes.tephi = {"transform": transforms.TephiTransform() + axes.transData}  # type: ignore[attr-defined]
    for theta in range(0, 41, 10):
        points = isopleths.WetAdiabat(axes, theta, -70, 1050).points
        axes.plot(
            *transforms.convert_Tt2xy(points.temperature, points.theta), color="#F2B880", **thin
        )
    for ratio in MIXING_RATIOS:
        axes.plot(*to_chart(hpa, transforms.convert_pw2T(hpa, ratio)), color="#8FC99A", **thin)
    heights = []
    for pressure in ISOBARS_HPA:
        x, y = to_chart(pressure, celsius)
        axes.plot(x, y, color="#7A8FC0", **thin)
        heights.append(np.interp(left, x, y))
    marks = np.arange(-40, 61, 20)
    axes.set_yticks(heights, map(str, ISOBARS_HPA))
    axes.set_xticks(to_chart(1000, marks)[0], map(str, marks))
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set(xlabel="isotherms at 1000 hPa (°C)", ylabel="isobars (hPa)")
