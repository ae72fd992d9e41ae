"""Draw a tephigram's background on ordinary Matplotlib axes, with tephi's thermodynamics."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from tephi import isopleths, transforms

from rain.support.arrays import Array

ISOBARS_HPA = (1000, 850, 700, 500, 300, 200, 100, 50)
MIXING_RATIOS = (0.01, 0.1, 1, 4, 16)  # g/kg
_GREY = "0.8"
_ORANGE = "#F2B880"
_GREEN = "#8FC99A"
_BLUE = "#7A8FC0"


def to_chart(hpa: Array | float, celsius: Array | float) -> tuple[Array, Array]:
    """Return the chart's x and y for a pressure and a temperature.

    A tephigram's axes are temperature and entropy (the logarithm of potential temperature), turned
    by 45 degrees so that isobars are nearly level.
    """
    temperature, theta = transforms.convert_pT2Tt(*np.broadcast_arrays(hpa, celsius))
    return transforms.convert_Tt2xy(temperature, theta)


def draw_tephigram(axes: Axes) -> None:
    """Draw isotherms, dry and moist adiabats, mixing ratios and isobars, from 1050 to 40 hPa."""
    # Each line is drawn over one of these ranges, which reach well beyond the view.
    celsius = np.linspace(-190, 90, 100)
    hpa = np.geomspace(1050, 5, 80)
    left, _ = to_chart(1000, -45)
    right, _ = to_chart(1000, 65)
    _, bottom = to_chart(1050, -45)
    _, top = to_chart(40, -65)
    thin: dict[str, Any] = {"linewidth": 0.5, "zorder": 1}

    for isotherm in range(-160, 71, 10):  # degC
        x, y = to_chart(hpa, isotherm)
        if isotherm == 0:
            axes.plot(x, y, "--", color="black", **thin)
        else:
            axes.plot(x, y, "-", color=_GREY, **thin)

    for theta in range(-60, 401, 20):  # dry adiabats, by potential temperature in degC
        x, y = transforms.convert_Tt2xy(celsius, np.full_like(celsius, theta))
        axes.plot(x, y, color=_GREY, **thin)

    # tephi's WetAdiabat expects this attribute, which tephi's own axes have.
    axes.tephi = {"transform": transforms.TephiTransform() + axes.transData}  # type: ignore[attr-defined]
    for theta in range(0, 41, 10):  # moist adiabats, by their temperature at 1000 hPa in degC
        points = isopleths.WetAdiabat(axes, theta, -70, 1050).points
        x, y = transforms.convert_Tt2xy(points.temperature, points.theta)
        axes.plot(x, y, color=_ORANGE, **thin)

    for ratio in MIXING_RATIOS:
        x, y = to_chart(hpa, transforms.convert_pw2T(hpa, ratio))
        axes.plot(x, y, color=_GREEN, **thin)

    isobar_heights = []  # where each meets the left edge
    for pressure in ISOBARS_HPA:
        x, y = to_chart(pressure, celsius)
        axes.plot(x, y, color=_BLUE, **thin)
        isobar_heights.append(np.interp(left, x, y))

    labelled_celsius = np.arange(-40, 61, 20)
    axes.set_yticks(isobar_heights, map(str, ISOBARS_HPA))
    axes.set_xticks(to_chart(1000, labelled_celsius)[0], map(str, labelled_celsius))
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set(xlabel="isotherms at 1000 hPa (°C)", ylabel="isobars (hPa)")
