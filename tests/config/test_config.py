"""Reading configs from files and flags, and the messages for mistakes in them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rain import RainError, fit
from rain.config.loading import load_config, shipped_configs
from rain.config.run import Config
from rain.config.seeds import format_seeds, parse_seeds
from rain.config.shipped import ALGORITHMS, SHIPPED
from rain.config.tune import Tune
from rain.config.yaml_file import parse_yaml, to_yaml
from tests.helpers import command

TYPED = """env: SimpleClimateBiasCorrection-v1
steps: 60_000
algorithm:
  name: TQC
  actor_adam_lr: 3e-4
"""


def from_text(text, encoding="utf-8"):
    """Save some text as a config file, and load it."""
    Path("config.yaml").write_bytes(text.encode(encoding))
    return load_config("config.yaml")


def test_every_algorithm_ships_both_configs_and_all_load():
    shipped = shipped_configs()
    assert {f"{name}_{family}" for name in ALGORITHMS for family in ("scbc", "rce")} <= set(shipped)
    for name, path in shipped.items():
        config = load_config(name)
        assert config == load_config(path)
        assert config.algorithm.name == name.partition("_")[0]
        assert (config.env == "RadiativeConvectiveModel-v0") == name.endswith("_rce")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_configs_as_people_type_them(encoding, newline):
    config = from_text(f"# 20 °C\n{TYPED}".replace("\n", newline), encoding)
    assert config.steps == 60_000
    assert config.algorithm.name == "tqc"
    assert config.algorithm.actor_adam_lr == 3e-4


# Each line repeats the one before seven times, so the last stands for a million values.
ALIAS_BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{','.join([f'*{old}'] * 7)}]\n"
    for old, new in zip("abcdef", "bcdefg", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("algorithm: tqc\nstep: 5", "Did you mean 'steps'"),
        ("algorithm: tqx", "Did you mean 'tqc'"),
        ("algorithm: {name: tqc, batchsize: 3}", "Did you mean 'batch_size'"),
        ("algorithm: tqc\nbatch_size: 3", "Did you mean 'algorithm.batch_size'"),
        (
            "algorithm: tqc\nenv: RadiativeConvectiveModel-v3",
            "Did you mean 'RadiativeConvectiveModel-v",
        ),
        ("algorithm: {name: tqc, tau: 2}", "algorithm.tau: it should be less than or equal to 1"),
        ("algorithm: {name: tqc, tau: nan}", "algorithm.tau"),
        ("algorithm: {name: tqc, tau: yes}", "not a true/false"),
        ("algorithm: {name: tqc, n_quantiles: 2}", "n_drop"),
        ("algorithm: tqc\nsteps: 1.5", "steps"),
        ("algorithm: tqc\nseeds: 5-1", "Write 3, or 1-10"),
        ("algorithm: tqc\nseeds: 1-999999999", "limit"),
        ("algorithm: tqc\nsteps: 1\nsteps: 2", "line 3: duplicate key 'steps'"),
        ("algorithm: {name: tqc, tau: 0.1}\nalgorithm.tau: 0.2", "Duplicate key"),
        ("algorithm: [tqc", "broken YAML"),
        ("algorithm: [tqc]", "indented"),
        ("- tqc", "key: value"),
        ("steps: 5", "No algorithm"),
        ("format: 2\nalgorithm: tqc", "upgrade RAIN"),
        ("algorithm: !!python/object/apply:print [x]", "tags"),
        ("a: " + "[" * 5000, "nesting"),
        ("a: &a [*a]", "aliases"),
        (ALIAS_BOMB, "aliases"),
        ("#" * 200_000, "over the limit"),
        ("algorithm: tqc\nobservations: a.csv", "sets the target of"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_name_their_cause(text, message):
    with pytest.raises(RainError, match=message):
        from_text(text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config nowhere.yaml", "no config file"),
        ("--config tqc_scbc --algorithm.n_critic 5", "Did you mean 'n_critics'"),
        ("--config tqc_scbc --step 5", "Did you mean '--steps'"),
        ("--config tqc_scbc --batch_size 5", "Did you mean --algorithm.batch_size"),
        (
            "--config tqc_scbc --seeds 1-1000 --steps 1e9 --algorithm.buffer_size 1e9",
            "GB of memory",
        ),
        ("--config ppo_scbc --algorithm.num_minibatches 5000", "steps in a rollout"),
        ("--config tqc_scbc --env CartPole-v1", "discrete"),
        ("--resume nowhere", "nothing to resume"),
    ],
)
def test_the_command_refuses_in_one_line_without_torch(flags, message):
    output = command(f"fit {flags}", code=2, PYTHONPROFILEIMPORTTIME="1").splitlines()
    imported = {
        line.rpartition("|")[2].strip() for line in output if line.startswith("import time")
    }
    (error,) = [line for line in output if not line.startswith("import time")]
    assert message in error
    assert "numpy" in imported
    assert not {"torch", "mlflow", "ray"} & imported
    assert not Path("lightning_logs").exists()


def test_flags_override_the_file_and_the_printed_config_loads_back(capsys):
    flags = "--steps 6e4 --seeds 1,4,7 --algorithm.batch_size=64 --algorithm.target_entropy -5e-1"
    fit.main(f"--config tqc_rce --env radiativeconvectivemodel-v1 {flags} --print_config".split())
    config = from_text(capsys.readouterr().out)
    assert config.env == "RadiativeConvectiveModel-v1"
    assert config.steps == 60_000
    assert config.seeds == (1, 4, 7)
    changes = {"batch_size": 64, "target_entropy": -0.5}
    assert config.algorithm == load_config("tqc_rce").algorithm.model_copy(update=changes)


def test_several_files_of_observations_are_read_as_one_record_and_once(capsys, caplog):
    for name, kelvin in (("a", 250), ("b", 260)):
        Path(f"{name}.csv").write_text(
            f"p_hPa,t_K,other_K\n10,{kelvin},1\n500,{kelvin},1\n990,{kelvin},1\n"
        )
    flags = "--config tqc_rce --observations a.csv b.csv --observation_variable t_K --print_config"
    fit.main(flags.split())
    config = from_text(capsys.readouterr().out)
    for _ in range(2):
        target = config.make_model().description.target
    assert target[:-1] == pytest.approx([255 - 273.15] * 16)
    assert caplog.text.count("do not cover 1000 hPa") == 1


def test_help_lists_every_hyperparameter(capsys):
    with pytest.raises(SystemExit):
        fit.main(["--help"])
    listed = capsys.readouterr().out
    assert all(key in listed for kind in ALGORITHMS.values() for key in kind.search_space)


@pytest.mark.parametrize("settings", [Config, Tune, *SHIPPED.values()])
def test_every_setting_is_described_for_the_help_and_the_manual(settings):
    assert settings.__doc__
    for name, field in settings.model_fields.items():
        assert field.description, name
        assert "%" not in field.description, name  # argparse would read it as a format


def test_sacs_noise_clip_is_accepted_with_a_warning(caplog):
    from rain.runs import preflight

    preflight.check(load_config("sac_scbc", {"algorithm.noise_clip": 0.5}))
    assert "noise_clip has no meaning in SAC" in caplog.text


def test_a_run_on_the_papers_rce_points_to_v1(caplog):
    from rain.runs import preflight

    preflight.check(load_config("tqc_rce"))
    assert "RadiativeConvectiveModel-v1 has the working emissivity" in caplog.text


@given(st.lists(st.integers(0, 30), min_size=1, unique=True))
def test_seeds_survive_being_written(seeds):
    assert parse_seeds(format_seeds(tuple(seeds))) == tuple(seeds)


@given(st.text() | st.sampled_from(["1e3", "no", "010", "null"]) | st.floats(-1e30, 1e30))
def test_values_survive_being_written(value):
    assert parse_yaml(to_yaml({"key": value}), "test") == {"key": value}
