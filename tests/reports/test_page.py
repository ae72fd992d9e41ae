"""The report's page and files, from real runs whose names are awkward to escape."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rain
from rain import report
from rain.reports.curves import learning_figure
from rain.reports.tables import Table
from rain.support.files import write_csv
from tests.helpers import SCBC, read_csv, saved_run, small

AWKWARD = "=<script>$x^$ & 50%_{a}"


def test_the_titles_of_the_curves_do_not_collide():
    run = saved_run(small("reinforce"), "run")
    figure = learning_figure("A title", {"REINFORCE, 10 seeds": run}, -0.25)
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert axes.title.get_window_extent().width < axes.get_window_extent().width


def test_a_report_from_loose_run_folders():
    good = saved_run(small("ppo", {"gamma": 0.9}, steps=6000, seeds="1-4"), f"runs/{AWKWARD}")
    saved_run(small("ppo", {"reward_scale": 1e38}, seeds="1-4"), "runs/broken")
    saved_run(small("dpg", env="tests.probes:EndsEarly-v0"), "runs/other")
    report.main(["runs", "--out", "out"])
    page = Path("out/report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;$x^$ &amp; 50%_{a}" in page
    assert "seed 3, failed at step" in page
    assert page.count("<img") == page.count('src="data:image/png') == 6
    first, failed, constant, default, _ = read_csv(f"out/tables/{SCBC}-returns.csv")
    assert float(first["IQM"]) == pytest.approx(np.mean(sorted(good.returns.values())[1:3]))
    assert (failed["Failed"], failed["IQM"], failed["Against constant"]) == ("4", "-inf", "loses")
    assert float(constant["IQM"]) == pytest.approx(-0.00085, abs=1e-5)
    assert float(first["Untrained"]) == pytest.approx(float(default["IQM"]), rel=0.1)
    assert Path(f"out/figures/{SCBC}-curves.pdf").exists()
    shutil.rmtree("runs")
    with pytest.raises(rain.RainError, match="no folder"):
        report.main(["runs"])


def test_text_stays_text_in_csv_and_latex():
    write_csv(
        Path("table.csv"), ["a", "b"], [{"a": AWKWARD, "b": -1.5}, {"a": " @sum", "b": np.nan}]
    )
    assert read_csv("table.csv") == [{"a": f"'{AWKWARD}", "b": "-1.5"}, {"a": "' @sum", "b": ""}]
    latex = Table("name", r"\input{x}", ["a"], [[AWKWARD]]).latex()
    assert r"\textbackslash{}input\{x\}" in latex
    assert r"=\textless{}script\textgreater{}\$x\textasciicircum{}\$ \& 50\%\_\{a\}" in latex
