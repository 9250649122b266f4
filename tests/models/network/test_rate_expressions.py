"""Rates that are expressions, against closed forms."""

import builtins

import numpy as np
import pytest
from real_plants import CHEMOSTAT, TANK, both_formulations, expression, values
from support import rows, solve, write

import sweep
from sweep.models.network.relaxation import optimum


@both_formulations
@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(("rate", "x"), [("0.2 * X", 1.2), ("(X - 7) / 5", 4), (-0.3, 3)])
def test_an_affine_rate_is_an_equality_of_either_sign(rate, x, sense, formulation):
    solution = solve(TANK, {"reactions.r.rate": rate, "objective.sense": sense, "formulation": formulation})
    assert solution.row["objective"] == pytest.approx(0.6 * x, rel=1e-7)
    assert values(solution, "rate", "r") == pytest.approx(0.3 * (2 - x), rel=1e-6)


def test_a_haldane_chemostat_has_its_stable_root():
    changes = {"reactions.r": expression("0.9 * S / (0.7 + S + S**2) * X", S=-2, X=1), "formulation": "nonlinear"}
    s = min(np.roots([1, 1 - 0.9 / 0.3, 0.7]))  # the other root and washout are steady states too
    row = solve(CHEMOSTAT, changes).row
    assert (row["objective"], row["stable"]) == (pytest.approx(0.6 * (3 - s) / 2, rel=1e-8), True)


def test_a_sweep_of_a_rates_parameters_builds_one_program(monkeypatch):
    axes = {"parameters.a": [0, 1], "parameters.b": [-0.1, 0, 0.2, 0.5]}
    study = sweep.load(write(TANK | {"axes": axes}, {"reactions.r.rate": "a**2 * X + b"}))
    assert len({part.batch.key for block in study.blocks() for part in study.model.prepare(block)}) == 1
    built, relax = [], optimum.relax
    monkeypatch.setattr(optimum, "relax", lambda plant, scales: built.append(len(plant)) or relax(plant, scales))
    found = rows(study)
    assert built == [8]
    expected = 0.6 * (0.6 - found["parameters.b"]) / (0.3 + found["parameters.a"] ** 2)
    assert found["objective"].to_list() == pytest.approx(expected.to_list(), rel=1e-7)


@both_formulations
def test_a_rate_never_reaches_eval(formulation, monkeypatch):
    changes = {"parameters.telltale": 0.2, "reactions.r.rate": "telltale * X", "formulation": formulation}
    seen = []

    def watched(run):
        def watch(code, *scopes, **options):
            seen.append(str(getattr(code, "co_names", code)))
            return run(code, *scopes, **options)

        return watch

    for name in ("eval", "exec"):
        monkeypatch.setattr(builtins, name, watched(getattr(builtins, name)))
    assert solve(TANK, changes).row["objective"] == pytest.approx(0.72)
    assert not any("telltale" in code for code in seen)


@pytest.mark.parametrize("rate", ["X * __import__('os').getpid()", "X.real", "(lambda: X)()", "[X][0]", "exec(X)"])
def test_a_rate_that_is_code_is_refused(rate):
    with pytest.raises(sweep.InputError, match=r"reactions\.r\.rate: in .*(are allowed|is not a function)"):
        solve(TANK, {"reactions.r.rate": rate})
