"""Test the scripts in benchmarks/paper, which set RAIN's rankings beside the paper's."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from rain.config.loading import load_config
from rain.runs.folder import RunFolder
from rain.study.experiments import PAPER
from rain.study.scoring import frequencies
from tests.helpers import ONE_WORKER, ROOT, read_csv

SCRIPTS = ROOT / "benchmarks/paper"
STEPS = np.array([200, 400, 600])


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return import_module


def test_the_papers_places_add_up_to_its_headline_table(script):
    places = script("rankings").PAPERS_TOP_THREE
    assert list(places) == list(PAPER)

    def counts(family, top):
        own = [labels for name, labels in places.items() if PAPER[name].family == family]
        return {label: count for _, label, count in frequencies(own, top)}

    assert counts("scbc", 3) == {"DDPG": 11, "TD3": 10, "TQC": 10, "DPG": 3, "SAC": 2}
    assert counts("scbc", 1) == {"TD3": 6, "DDPG": 3, "TQC": 2, "DPG": 1}
    assert counts("rce", 3) == {"DPG": 4, "PPO": 3, "TRPO": 2, "TQC": 2, "DDPG": 1}
    assert counts("rce", 1) == {"DPG": 2, "TRPO": 2}


def test_delta_comes_from_the_ideal_experiment(script):
    def result(*means):
        training = np.array(means) + np.array([[-0.01], [0.01]])
        return script("stored").Result(STEPS, training, training[:, -1])

    # Both cross at -0.2. TD3's own run ends nearer to that, and SAC's ideal one does.
    study = {
        "v0-homo-64L": {"TD3": result(-1, -0.2, -0.19), "SAC": result(-1, -0.2, -0.1)},
        "v0-homo-64L-60k": {"TD3": result(-1, -0.2, -0.1), "SAC": result(-1, -0.2, -0.19)},
    }
    rankings = script("rankings")
    assert rankings.by_score(study)["v0-homo-64L"] == ["SAC", "TD3"]
    assert rankings.by_return(study)["v0-homo-64L-60k"] == ["TD3", "SAC"]
    assert not rankings.with_ideals({"v0-homo-64L": study["v0-homo-64L"]})


def test_a_lead_that_rests_on_one_seed_of_two_holds_in_three_quarters_of_the_resamples(script):
    finals = {"TD3": [0.0, 10.0], "SAC": [4.0, 4.0], "PPO": [-1.0, -1.0]}
    result = script("stored").Result
    results = {name: result(STEPS, np.ones((2, 3)), np.array(x)) for name, x in finals.items()}
    rankings = script("rankings")
    draws = [rankings.by_return(each) for each in rankings.resampled({"a": results}, 1000)]
    assert np.mean([each["a"][0] == "TD3" for each in draws]) == pytest.approx(0.75, abs=0.04)
    standing = script("compare").standing
    assert "within the noise" in standing("TD3", "a", draws, 1)
    assert "firm" in standing("TD3", "a", draws, 2)
    assert "not found" in standing("PPO", "a", draws, 2)


@pytest.mark.slow
def test_a_toy_study_is_stored_and_compared(script):
    def output_of(name, flags):
        words = [sys.executable, SCRIPTS / name, *flags.split(), "--results", "kept"]
        return subprocess.run(words, check=True, capture_output=True, text=True).stdout

    flags = "work --only v0-homo-64L-60k --trials 1 --steps 2400 --seeds 1-3 --algorithms dpg"
    assert "Stored v0-homo-64L-60k" in output_of("run.py", f"{flags} --space {{}} {ONE_WORKER}")
    assert not output_of("run.py", flags)
    run = RunFolder("work/v0-homo-64L-60k/v0-homo-64L-60k/dpg/run")
    assert load_config("kept/study/v0-homo-64L-60k/dpg.yaml").algorithm == run.config.algorithm
    kept = script("stored").load(Path("kept"))["v0-homo-64L-60k"]["DPG"]
    assert kept.training == pytest.approx(run.history.training_curves()[1], rel=1e-8)
    assert kept.final.tolist() == run.history.final_returns.tolist()
    assert len(read_csv("kept/tuned-seeds.csv")) == 3
    assert "| DPG | 1 | " in output_of("compare.py", "")
    assert Path("kept/study/curves.png").exists()
    sentence = script("episodes").save_episode("v0-homo-64L-60k", "DPG", Path("kept"))
    median = f"{np.median(kept.final):.7g}"
    assert f"Its return is {median}, and was {median} in the study" in sentence
    assert Path("kept/study/v0-homo-64L-60k/episode.png").exists()
