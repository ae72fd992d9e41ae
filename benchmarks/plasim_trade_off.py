"""Draw what each trial of PlaSim's design problem gained and gave up, from docs/results.

python benchmarks/plasim_trade_off.py
"""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from rain.support.figures import PALETTE, new_figure, save_figure

TRIALS = Path(__file__).resolve().parents[1] / "docs/results/plasim-trade-off.csv"
SEA_WARMING = 4  # K
COLOURS = PALETTE[-1], PALETTE[-2]
#: Each panel's title, and the column and the label of its x and its y.
PANELS = {
    "Cloud": (
        ("trained_cloud", "error where trained (%)"),
        ("held_out_cloud", "error where held out (%)"),
    ),
    "Rain": (
        ("trained_rain", "error where trained (mm/day)"),
        ("held_out_rain", "error where held out (mm/day)"),
    ),
    "Response to warmer seas": (
        ("held_out_cloud", "error in cloud where held out (%)"),
        ("per_kelvin", "change in the net flux (W/m² for each K)"),
    ),
}


def draw_climb(axes: Axes, trials: pd.DataFrame, x: str, y: str, colour: str) -> None:
    """Join one seed's trials in order, from the constants on, and mark default physics."""
    is_default = trials["rung"] == "default"
    climb = trials[~is_default]
    label = f"seed {climb['seed'].iloc[0]}, rain's weight {climb['rain_weight'].iloc[0]}"
    axes.plot(x, y, ".-", data=climb, color=colour, linewidth=0.8, label=label)
    axes.plot(x, y, "s", data=climb[:1], color=colour, label="constants")
    axes.plot(x, y, "x", data=trials[is_default], color=colour, label="default physics")


def main() -> None:
    trials = pd.read_csv(TRIALS)
    trials["per_kelvin"] = trials["response"] / SEA_WARMING
    figure = new_figure(11, 4)
    for axes, title in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        (x, x_label), (y, y_label) = PANELS[title]
        for (_, of_seed), colour in zip(trials.groupby("seed"), COLOURS, strict=True):
            draw_climb(axes, of_seed, x, y, colour)
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9
    )
    save_figure(figure, TRIALS.with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
