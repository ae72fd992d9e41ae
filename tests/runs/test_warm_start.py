import shutil

import numpy as np
import pytest

import rain
from tests.helpers import built, resume, saved_run, small

SEEN = np.linspace(0, 1, 5)[:, None]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return saved_run(small("sac"), tmp_path_factory.mktemp("source"))


@pytest.mark.parametrize("name", ["sac", "td3", "ppo"])
def test_each_seed_begins_with_a_policy_of_the_other_run(source, name):
    settings = {} if name == "sac" else {"observation_scale": 3.0}
    module = built(small(name, settings, seeds="7,2", start_from=source))
    for ours, theirs in ((7, 1), (2, 2)):
        np.testing.assert_allclose(
            module.policy(ours)(SEEN), source.policy(theirs)(SEEN), atol=1e-6
        )
    if name == "sac":
        np.testing.assert_array_equal(
            module.state.read("critic"), source.load_training()["state"]["critic"]
        )


def test_the_run_starts_at_the_others_return_and_outlives_it(source):
    shutil.copytree(source.path, "source")
    run = saved_run(small("td3", start_from="source", steps=100), "run")
    assert run.history.evaluations[0] == pytest.approx(list(source.returns.values()))
    shutil.rmtree("source")
    assert resume("run", steps=200).history.steps == 200


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": {"activation": "tanh"}}, "add --algorithm.activation relu"),
        ({"env": "Pendulum-v1"}, "are not this model's 3"),
        ({"start_from": "nowhere"}, "not a run's folder"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused_before_anything_is_written(
    source, changes, message, tmp_path
):
    with pytest.raises(rain.RainError, match=message):
        saved_run(small("sac", **{"start_from": source} | changes), "run")
    assert not list(tmp_path.iterdir())
