"""Exported policies give the same actions as the Python ones."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import rain
from rain import evaluate, export
from rain.policies.exporters import fortran, onnx, torchscript
from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.rollouts.description import Variable
from tests.helpers import ROOT, every_algorithm, saved_run, small
from tests.programs import needs_gfortran

DRIVER = """
program driver
  use rain_policy
  double precision :: x(n_observations), y(n_actions)
  do
    read (*, *, end=9) x
    call policy(x, y)
    print *, y
  end do
9 end program
"""


def run_fortran(module, program, text=""):
    """Compile a program with a policy's module, give it some text, and return what it prints."""
    strict = ["-std=f2008", "-Wall", "-Werror", "-cpp"]
    subprocess.run(["gfortran", *strict, "-c", module, "-o", "module.o"], check=True)
    subprocess.run(["gfortran", "module.o", program, "-o", "program"], check=True)
    return np.array(subprocess.check_output(["./program"], input=text, text=True).split(), float)


# An activation, and whether the layers are normalised.
KINDS = [("relu", False), ("tanh", True), ("gelu", False), ("silu", True)]


@pytest.fixture(params=KINDS, ids=str)
def policy(request):
    random = np.random.default_rng(0)
    activation, layer_norm = request.param
    network = Network((600, 9, 9, 9, 2), activation=activation, layer_norm=layer_norm)
    weights = {
        name: random.normal(size=shape) / shape[0] ** 0.5 for name, shape in network.shapes.items()
    }
    observations = tuple(Variable(f"t_{i}", "degC") for i in range(600))
    actions = (Variable("emissivity", "1", 0, 1), Variable("lapse_rate", "K/km", 5.5, 9.8))
    centre = random.normal(size=600) * 30
    spread = np.full(600, 20.0)
    return Policy(network, weights, centre, spread, observations, actions)


def assert_same_actions(found, policy, seen):
    ranges = [action.high - action.low for action in policy.actions]
    assert abs((found.reshape(-1, 2) - policy(seen)) / ranges).max() < 1e-5


SEEN = np.random.default_rng(1).normal(size=(20, 600)).astype(np.float32) * 30


@needs_gfortran
def test_fortran_matches_python_whatever_the_names(policy):
    awkward = Variable('x"\nstop 1 /* é &\\', "K\rend", 0, 1)
    fortran.write(
        replace(policy, actions=(awkward, policy.actions[1])),
        {"note": "a\nb " * 90},
        Path("policy.f90"),
    )
    assert "! action(2): lapse_rate [K/km], 5.5 to 9.8" in Path("policy.f90").read_text()
    Path("driver.f90").write_text(DRIVER)
    lines = "".join(" ".join(map(str, row)) + "\n" for row in SEEN.tolist())
    assert_same_actions(run_fortran("policy.f90", "driver.f90", lines), policy, SEEN)


def test_torchscript_and_onnx_match_python(policy):
    torchscript.write(policy, {}, Path("policy.pt"))
    onnx.write(policy, {}, Path("policy.onnx"))
    session = onnxruntime.InferenceSession("policy.onnx")
    assert_same_actions(session.run(None, {"observation": SEEN})[0], policy, SEEN)
    for dtype in (torch.float32, torch.float64):
        actions = torch.jit.load("policy.pt")(torch.tensor(SEEN, dtype=dtype).view(4, 5, -1))
        assert (actions.dtype, actions.shape) == (dtype, (4, 5, 2))
        assert_same_actions(actions.numpy(), policy, SEEN)


@needs_gfortran
@pytest.mark.parametrize("policy", KINDS[3:], indirect=True)
def test_a_module_name_either_compiles_or_is_refused(policy):
    tiny = replace(
        policy,
        network=Network((1, 2)),
        observations=policy.observations[:1],
        weights={"weight0": np.ones((1, 2)), "bias0": np.ones(2)},
        centre=np.ones(1),
        spread=np.ones(1),
    )
    code = re.sub("!.*", "", fortran.source(tiny, {}))
    refused = set()
    for name in {"POLICY", *re.findall(r"\b[a-z]\w*", code)}:
        try:
            fortran.write(tiny, {}, Path("named.f90"), name)
        except rain.RainError:
            refused.add(name)
        else:
            subprocess.run(["gfortran", "-std=f2008", "-fsyntax-only", "named.f90"], check=True)
    assert {"POLICY", "policy", "weight0"} <= refused
    assert not {"rain_policy", "data"} & refused


@pytest.mark.parametrize("policy", KINDS[:1], indirect=True)
def test_torchscript_and_onnx_load_without_rain(policy):
    torchscript.write(policy, {}, Path("policy.pt"))
    onnx.write(policy, {}, Path("policy.onnx"))
    np.save("seen.npy", SEEN)
    code = """
import sys; sys.modules["rain"] = None
import json, numpy, onnxruntime, torch
seen = numpy.load("seen.npy")
extra = {"rain.json": ""}
module = torch.jit.load("policy.pt", _extra_files=extra)
session = onnxruntime.InferenceSession("policy.onnx")
actions = module(torch.tensor(seen)), session.run(None, {"observation": seen})[0]
about = extra["rain.json"], session.get_modelmeta().custom_metadata_map["rain"]
print(json.dumps([[a.tolist(), json.loads(text)] for a, text in zip(actions, about)]))
"""
    for actions, about in json.loads(subprocess.check_output([sys.executable, "-c", code])):
        assert_same_actions(np.array(actions), policy, SEEN)
        assert about["outputs"][1] == {
            "name": "lapse_rate",
            "units": "K/km",
            "low": 5.5,
            "high": 9.8,
        }
        assert [each["name"] for each in about["inputs"][:2]] == ["t_0", "t_1"]


@every_algorithm
def test_every_algorithm_exports(name, capsys):
    run = saved_run(small(name), "run")
    for form in ("fortran", "torchscript", "onnx"):
        export.main(["run", "--format", form, "--seed", "2"])
    seen = np.linspace(0, 1, 7, dtype=np.float32)[:, None]
    by_onnx = onnxruntime.InferenceSession("run/policy.onnx").run(None, {"observation": seen})[0]
    for actions in (by_onnx, torch.jit.load("run/policy.pt")(torch.tensor(seen))):
        np.testing.assert_allclose(actions, run.policy(2)(seen), atol=2e-5)
    if shutil.which("gfortran"):
        evaluate.main(["run"])
        printed = float(re.search(r"^2 +(\S+)$", capsys.readouterr().out, re.MULTILINE)[1])
        (total,) = run_fortran("run/policy.f90", ROOT / "examples/scbc_closed_loop.f90")
        assert total == pytest.approx(printed, rel=1e-8)


def test_export_never_overwrites_other_files():
    saved_run(small("dpg"), "run")
    with pytest.raises(rain.RainError, match="not an earlier export"):
        export.main(["run", "--format", "onnx", "--out", "run/last.ckpt"])
    with pytest.raises(rain.RainError, match="--module"):
        export.main(["run", "--format", "fortran", "--module", "a; stop"])
