"""The three engines against plain torch, and the cache of compiled kernels."""

import platform
import shutil

import numpy as np
import pytest
import torch

from rain import RainError
from rain.engine import runner
from rain.engine.cpp import compiler
from rain.engine.functional import adam, clip_norm
from rain.engine.runner import Runner
from rain.engine.state import SeedState

needs_compiler = pytest.mark.skipif(not compiler.find_compiler(), reason="no C++ compiler")
BOTH = np.ones(2, bool)


def run(function, inputs, engine="compiled", recipe=None):
    """Run a step function on two seeds. Return its results, torch's own, and the engine used."""
    expected = [function({name: x[seed] for name, x in inputs.items()}) for seed in range(2)]
    expected = {name: torch.stack([each[name] for each in expected]) for name in expected[0]}
    state = SeedState(2, torch.device("cpu"))
    for name, value in ({name: 0 * x for name, x in expected.items()} | inputs).items():
        state.add(name, *value.shape[1:], value=value.numpy())
    steps = Runner(state, engine, recipe)
    steps(function, BOTH)
    return {name: state.tensors[name] for name in expected}, expected, steps.engine


def products_and_sorting(s):
    a, b = s["a"], s["b"]
    ordered = a.sort(-1).values
    return {
        "product": a @ b,
        "flipped": b.T @ a.T,
        "gram": a.T @ a,
        "ordered": ordered,
        "places": torch.searchsorted(ordered, (a @ b).clamp(-5, 5)).float(),
        "sums": torch.cat([a.sum(0), a.mean(1), a.cumsum(1)[:, -1], b.min(0).values]),
    }


def whole_numbers(rows, inner, columns):
    random = torch.Generator().manual_seed(rows)
    shapes = {"a": (2, rows, inner), "b": (2, inner, columns)}
    return {
        name: torch.randint(-4, 5, shape, generator=random).float()
        for name, shape in shapes.items()
    }


@needs_compiler
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1), (7, 3, 2), (33, 17, 25), (5, 64, 64), (19, 128, 16), (20, 150, 71)]
)
def test_generated_code_equals_torch(sizes):
    found, expected, engine = run(products_and_sorting, whole_numbers(*sizes))
    assert engine == "compiled"
    torch.testing.assert_close(found, expected)


@needs_compiler
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 options")
@pytest.mark.parametrize("flags", ["-march=x86-64", "-march=native -mno-avx512f"])
def test_narrower_vectors_give_the_same(flags, monkeypatch):
    monkeypatch.setitem(compiler.NATIVE, "x86_64", flags)
    found, expected, engine = run(products_and_sorting, whole_numbers(33, 17, 25))
    assert engine == "compiled"
    torch.testing.assert_close(found, expected)


def swap(s):
    return {"a": s["b"], "b": s["a"], "kept": s["a"].relu().clamp(-1, 1)}


def pair():
    return {"a": torch.tensor([[1.0, np.nan], [-3, 4]]), "b": torch.tensor([[5.0, 6], [7, 8]])}


@pytest.mark.parametrize("engine", ["compiled", "traced", "eager"])
def test_results_are_written_together_and_nan_survives(engine):
    found, expected, _ = run(swap, pair(), engine)
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_unknown_operation_falls_back_and_says_so(caplog):
    def exotic(s):
        return {"b": s["b"].erf()}

    found, expected, engine = run(exotic, pair())
    assert engine == "traced"
    assert "Running the traced graph" in caplog.text
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("command", "message"), [("absent", "no C++ compiler"), ("false", "failed")]
)
def test_without_a_working_compiler_the_traced_graph_runs(command, message, monkeypatch, caplog):
    monkeypatch.setenv("CXX", command)
    found, expected, engine = run(swap, pair())
    assert engine == "traced"
    assert message in caplog.text
    torch.testing.assert_close(found, expected, equal_nan=True)


@needs_compiler
def test_warm_cache_skips_tracing_and_a_damaged_one_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "first"))
    run(swap, pair(), recipe="swap")
    with monkeypatch.context() as patch:
        patch.setattr(runner, "trace", None)
        assert run(swap, pair(), recipe="swap")[2] == "compiled"
    damaged = tmp_path / "second" / "kernels"
    damaged.mkdir(parents=True)
    for file in (tmp_path / "first" / "kernels").iterdir():
        (damaged / file.name).write_bytes(file.read_bytes()[:4000])
    monkeypatch.setenv("RAIN_CACHE_DIR", str(damaged.parent))
    found, expected, engine = run(swap, pair(), recipe="swap")
    assert engine == "compiled"
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_adam_and_clipping_equal_torchs():
    torch.manual_seed(0)
    weight = torch.nn.Parameter(torch.randn(50))
    optimiser = torch.optim.Adam([weight], lr=0.01)
    zeros = torch.zeros(50)
    state = {
        "w": weight.detach().clone(),
        "w_mean": zeros,
        "w_square": zeros,
        "w_updates": zeros[0],
    }
    for step in range(100):
        grad = torch.randn(50) * (0.01 if step % 2 else 1)
        state = adam(state, "w", clip_norm(grad, torch.tensor(0.5)), torch.tensor(0.01))
        weight.grad = grad
        torch.nn.utils.clip_grad_norm_(weight, 0.5)
        optimiser.step()
    torch.testing.assert_close(state["w"], weight.detach())


@needs_compiler
def test_another_compiler_builds_its_own_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path))
    wrapper = tmp_path / "cxx"
    real = compiler.find_compiler()[0]
    monkeypatch.setenv("CXX", str(wrapper))
    for version in (1, 2):  # an upgrade in place
        wrapper.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo {version} || {real} "$@"\n')
        wrapper.chmod(0o755)
        assert run(swap, pair(), recipe="swap")[2] == "compiled"
        assert len(list(tmp_path.rglob("*.so"))) == version


@pytest.fixture(params=["g++", "clang++"])
def each_compiler(request, monkeypatch):
    if not shutil.which(request.param):
        pytest.skip(f"{request.param} is not installed")
    monkeypatch.setenv("CXX", request.param)


def test_each_compiler_equals_torch_and_flushes_subnormals(each_compiler):
    def everything(s):
        return products_and_sorting(s) | {
            "sigmoid": s["x"].sigmoid(),
            "tiny": s["x"] * 0 + s["e"] * 1e-10,
        }

    x = torch.cat([torch.linspace(-100, 100, 1998), torch.tensor([np.nan, 0])]).view(2, -1)
    inputs = whole_numbers(33, 17, 25) | {"x": x, "e": torch.full((2,), 1e-30)}
    found, expected, engine = run(everything, inputs)
    assert engine == "compiled"
    torch.testing.assert_close(found, expected, equal_nan=True, rtol=1e-5, atol=1e-30)
    assert expected["tiny"][0, 0] > 0
    assert found["tiny"][0, 0] == 0 or platform.machine() != "x86_64"


def test_threads_need_no_openmp_and_step_every_seed_once(each_compiler, caplog):
    state = SeedState(7, torch.device("cpu"))
    state.add("x", 20_000)
    steps = Runner(state, "compiled")
    active = np.arange(7) != 3

    def count(s):
        return {"x": s["x"] + 1}

    for turn in range(600):
        steps.threads = 1 + turn % 4
        steps(count, active)
    assert steps.engine == "compiled"
    assert (state.read("x") == 600 * active[:, None]).all()
    assert not caplog.text
    assert "-fopenmp" not in compiler.current_compiler().command


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s: {"c": s["a"]}, r"state\.add\('c', 2\)"),
        (lambda s: {"a": s["a"].sum()}, r"shape \(\)"),
    ],
)
def test_mistakes_in_a_step_function_are_named(function, message):
    state = SeedState(2, torch.device("cpu"))
    state.add("a", 2)
    with pytest.raises(RainError, match=message):
        Runner(state, "compiled")(function, BOTH)
