"""Test how `rain benchmark` plans and runs a study."""

from pathlib import Path

import pytest

from rain import RainError, benchmark
from rain.config.loading import load_config
from rain.runs.folder import RunFolder
from rain.study.experiments import select
from rain.study.jobs import plan
from rain.sweeps.space import search_space
from tests.helpers import ONE_WORKER, command, mlflow_runs, read_csv


def test_the_plan_follows_the_papers_protocol():
    jobs = {job.experiment.id: job for job in plan(select(["all"]), ["td3"], Path(), {})}
    assert len(jobs) == 16
    lengths = {
        "v2-optim-L": (2000, 60_000),
        "v0-homo-64L-60k": (60_000, 60_000),
        "rce-v0-homo-64L": (5000, 10_000),
    }
    for name, steps in lengths.items():
        job = jobs[name]
        assert (job.sweep.steps, job.final.steps) == steps
        assert (job.sweep.seeds, job.final.seeds) == ((1,), tuple(range(1, 11)))
        assert job.sweep.tune.trials == 100
        assert job.sweep.tune.objective == "paper"
        assert job.sweep.algorithm.gamma == 0.99
        searches_width = "actor_critic_layer_size" in search_space(job.sweep).dimensions
        assert searches_width == ("optim" in name)
    (shipped,) = plan(select(["rce-v1-optim-L"]), ["sac"], Path(), {"tune.trials": 0})
    assert (shipped.sweep, shipped.final.env) == (None, "RadiativeConvectiveModel-v1")
    assert shipped.final.algorithm == load_config("sac_rce").algorithm
    with pytest.raises(RainError, match="Did you mean 'v0-homo-64L'"):
        select(["v0-homo-64"])


def test_a_dry_run_lists_the_work_and_writes_nothing(capsys):
    benchmark.main(
        ["--experiment", "v0-optim-L,v1-optim-L", "--algorithms", "TD3", "ppo", "--dry-run"]
    )
    printed = capsys.readouterr().out
    assert printed.count("100 x 2,000") == 4
    assert "paper's cluster" in printed
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_toy_study_runs_and_carries_on():
    flags = (
        "--experiment v0-homo-64L v0-homo-64L-60k --trials 2 --steps 2400 --seeds 1-3 --out study"
    )
    command(f"benchmark {flags} --algorithms dpg {ONE_WORKER}")
    first = Path("study/v0-homo-64L/dpg/run/last.ckpt")
    written = first.stat().st_mtime_ns
    assert "best constant" in command(f"benchmark {flags} --algorithms dpg,reinforce {ONE_WORKER}")
    assert first.stat().st_mtime_ns == written
    best_trial = load_config("study/v0-homo-64L/dpg/sweep/best.yaml")
    assert RunFolder(first.parent).config.algorithm == best_trial.algorithm
    _, logged = mlflow_runs()
    assert len(logged) == 4 * (1 + 2 + 3)  # 4 jobs, each with a sweep, 2 trials and 3 seeds
    scores = read_csv("study/tables/v0-homo-64L-scores.csv")
    assert {row["Algorithm"] for row in scores[:2]} == {"DPG", "REINFORCE"}
    assert Path("study/tables/scbc-top3.tex").exists()
    assert "With no ideal experiment" not in Path("study/report.html").read_text()
    assert "started with steps 2400" in command(f"benchmark {flags} --steps 600", code=2)


@pytest.mark.slow
def test_a_time_budget_ends_the_search():
    flags = "--experiment v0-homo-64L --algorithms dpg --steps 400 --seeds 1 --out study"
    output = command(f"benchmark {flags} --trials 9999 --time_budget 0.5s {ONE_WORKER}", code=2)
    assert "No trial finished in time" in output
