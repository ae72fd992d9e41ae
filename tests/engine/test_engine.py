from pathlib import Path

import numpy as np
import pytest
import torch

from rain.engine import runner
from rain.engine.cpp import toolchain
from rain.engine.functional import adam, clip_norm
from rain.engine.runner import Runner
from rain.engine.state import SeedState

needs_compiler = pytest.mark.skipif(not toolchain.find_compiler(), reason="no C++ compiler")
BOTH = np.ones(2, bool)


def run(function, inputs, engine="compiled", identity=None):
    """Run a step function on two seeds. Return its results, torch's own, and the engine used."""
    expected = [function({name: x[seed] for name, x in inputs.items()}) for seed in range(2)]
    expected = {name: torch.stack([each[name] for each in expected]) for name in expected[0]}
    state = SeedState(2, torch.device("cpu"))
    for name, value in ({name: 0 * x for name, x in expected.items()} | inputs).items():
        state.add(name, *value.shape[1:], value=value.numpy())
    steps = Runner(state, engine, identity or Path(__file__).read_text())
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
@pytest.mark.skipif(toolchain.platform.machine() != "x86_64", reason="these are x86 options")
@pytest.mark.parametrize("flags", ["-march=x86-64", "-march=native -mno-avx512f"])
def test_narrower_vectors_give_the_same(flags, monkeypatch):
    monkeypatch.setitem(toolchain._NATIVE, "x86_64", flags)
    found, expected, engine = run(products_and_sorting, whole_numbers(33, 17, 25), identity=flags)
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
    ("compiler", "message"), [("absent", "no C++ compiler"), ("false", "failed")]
)
def test_without_a_working_compiler_the_traced_graph_runs(compiler, message, monkeypatch, caplog):
    monkeypatch.setenv("CXX", compiler)
    found, expected, engine = run(swap, pair(), identity=compiler)
    assert engine == "traced"
    assert message in caplog.text
    torch.testing.assert_close(found, expected, equal_nan=True)


@needs_compiler
def test_warm_cache_skips_tracing_and_a_damaged_one_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path / "first"))
    run(swap, pair())
    with monkeypatch.context() as patch:
        patch.setattr(runner, "trace", None)
        assert run(swap, pair())[2] == "compiled"
    damaged = tmp_path / "second" / "kernels"
    damaged.mkdir(parents=True)
    for file in (tmp_path / "first" / "kernels").iterdir():
        (damaged / file.name).write_bytes(file.read_bytes()[:4000])
    monkeypatch.setenv("RAIN_CACHE_DIR", str(damaged.parent))
    found, expected, engine = run(swap, pair())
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
