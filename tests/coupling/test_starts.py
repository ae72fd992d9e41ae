"""How often each command starts a costly program, and what is kept when one fails."""

import re
import shutil
from pathlib import Path

import pytest

import rain
from rain import evaluate, fit, report, verify
from rain.envs.factory import make_model
from rain.rollouts.rollout import training_seed
from tests import toys
from tests.helpers import read_csv, saved_run, small
from tests.programs import build, needs_gfortran

pytestmark = needs_gfortran
TRAINING_EPISODES = 3
FIT = f"--algorithm sac --env slabs.py:problem --steps {40 * TRAINING_EPISODES} --out run"


@pytest.fixture(scope="module")
def executable(tmp_path_factory):
    return build("slabs.f90", tmp_path_factory.mktemp("slabs"))


def write_problem(executable, **options):
    """Each start of its program adds a line to a file. The problem's file rewrites its input."""
    Path("starts").touch()
    command = ["sh", "-c", f'echo >> {Path.cwd()}/starts; exec "$0"', str(executable)]
    Path("slabs.py").write_text(
        "from pathlib import Path\nimport rain\n"
        "Path('namelist').write_text('the same again')\n"
        f"problem = rain.Program({command}, [rain.Parameter('u', -10, 10, 0)], [2, 4], 40, 'K',\n"
        f"    inputs=['namelist'], options={options}, scenarios={{'warmer': {{'forcing': 2}}}})\n"
    )


def starts_of(command, line):
    Path("starts").write_text("")
    command.main(line.split())
    return len(Path("starts").read_text())


def foretold(command, line, capsys):
    """Return the starts in each of the tables that --dry-run prints."""
    capsys.readouterr()
    assert starts_of(command, f"{line} --dry-run") <= 2  # as far as the first call, in each climate
    return [int(count) for count in re.findall(r"In all +(\d+)", capsys.readouterr().out)]


def test_a_dry_run_says_what_the_first_call_held(executable, capsys):
    write_problem(executable, noise=0, forcing=0)
    fit.main(f"{FIT} --dry-run".split())
    assert "For the whole state, the policy sees 2 value(s) and sets 1." in capsys.readouterr().out


@pytest.fixture
def own_cache(monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(Path("cache").resolve()))


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_the_whole_job_takes_thirty_starts_and_each_is_foretold(
    executable, noise, own_cache, capsys
):
    write_problem(executable, noise=noise, forcing=0)
    most_to_fit = foretold(fit, FIT, capsys)[noise]
    assert not Path("run").exists()
    to_fit = starts_of(fit, FIT)
    most_to_verify = foretold(verify, "run", capsys)[-1]
    to_verify = starts_of(verify, "run")
    assert to_fit + to_verify - TRAINING_EPISODES <= 30
    assert 0.6 * most_to_fit <= to_fit <= most_to_fit
    assert 0.6 * most_to_verify <= to_verify <= most_to_verify

    starts_of(evaluate, "run")
    first = read_csv("run/skill.csv"), read_csv("run/trajectory.csv")
    shutil.rmtree("cache")  # the run has its own recordings
    Path("namelist").touch()
    assert starts_of(evaluate, "run") == 0
    assert (read_csv("run/skill.csv"), read_csv("run/trajectory.csv")) == first
    assert starts_of(report, "run") == 0
    assert "no picture" not in Path("run/report.html").read_text()
    assert starts_of(evaluate, "run --rerun") == 1
    assert read_csv("run/skill.csv") == first[0]


def test_a_report_and_an_evaluation_see_that_the_program_has_changed(executable, capsys):
    shutil.copy(executable, "model")
    write_problem(Path("model").resolve())
    saved_run(small("sac", env="slabs.py:problem", steps=40, seeds=1), "run")
    Path("model").unlink()
    Path("model").write_text(f'#!/bin/sh\nRAIN_OPTION_FORCING=1 exec "{executable}"\n')
    Path("model").chmod(0o755)
    assert starts_of(evaluate, "run") > 0
    assert "not the problem that the policy was trained on" in capsys.readouterr().out


def slabs(*command, **options):
    return rain.Program(command, toys.SLABS.parameters, [2, 4], 40, options=options)


def test_a_failed_copys_folder_is_kept_with_the_run(executable):
    script = 'echo kept > diagnostics.txt; exec "$0" > atm.log 2>&1'
    env = slabs("sh", "-c", script, executable, fault=3, bad_seed=training_seed(2, 0))
    run = saved_run(small("sac", env=env, steps=50, retries=1), "run")
    message = run.history.failures[2][1]
    assert "The end of its atm.log: step 1 | step 2 | step 3 | about to go wrong" in message
    kept = Path(re.search(r"files are kept in (\S+?)\)?\.?$", message)[1])
    assert kept.is_relative_to(run.path.resolve())
    assert (kept / "work/diagnostics.txt").read_text() == "kept\n"


def test_a_scripts_exit_code_counts_and_it_is_given_time_to_end(executable):
    with pytest.raises(rain.RainError, match="after its last call, it crashed with exit code 3"):
        make_model(slabs("sh", "-c", '"$0"; sleep 0.2; exit 3', executable))
