"""Prices and constraints on sums, against closed forms."""

import math

import numpy as np
import pytest
from real_plants import FED, FEEDING, TANK, both_formulations, values
from support import solve


@both_formulations
@pytest.mark.parametrize("term", ["influent", "content", "final"])
def test_prices_with_a_discount(term, formulation):
    """X = 1.2 + 3.8 exp(-t / 2)."""

    def discounted(rate):
        return (1 - 0.8**4 * math.exp(-4 * rate)) / (rate - math.log(0.8))

    expected = {
        "influent": 0.6 * 2 * discounted(0),
        "content": 2 * (1.2 * discounted(0) + 3.8 * discounted(0.5)),
        "final": 2 * (1.2 + 3.8 * math.exp(-2)) * 0.8**4,
    }
    changes = {
        "species.X.initial": 5,
        "time": {"horizon": 4, "step": 0.25, "scheme": "gauss6"},
        "objective": {"sense": "min", term: {"X": 3}, "discount": 0.8},
        "formulation": formulation,
    }
    assert solve(TANK, changes).row["objective"] == pytest.approx(3 * expected[term], rel=1e-7)


@both_formulations
@pytest.mark.parametrize(("sense", "limit"), [("max", "max"), ("min", "min")])
@pytest.mark.parametrize(
    ("terms", "per_x"),
    [
        ({"biogas": {"r": 1}}, 0.4),
        ({"effluent": {"X": 1}}, 0.3),
        ({"influent": {"X": 1}}, 0.7),
        ({"content": {"X": 1}, "effluent": {"X": -2}}, 1.4),
    ],
)
def test_a_constraint_at_steady_state(terms, per_x, sense, limit, formulation):
    changes = {"species.X": {"influent": "free", "outflow_factor": 0.5}, "constraints.c": terms | {limit: 5}}
    row = solve(TANK, changes | {"objective.sense": sense, "formulation": formulation}).row
    assert row["objective"] == pytest.approx(0.3 * 5 / per_x, rel=1e-6)


@both_formulations
def test_a_constraint_holds_at_every_stage(formulation):
    changes = {"constraints.c": FED | {"max": "1 + t / 4"}, "time.scheme": "radau3", "formulation": formulation}
    times = (np.arange(4)[:, None] + [1 / 3, 1]).reshape(-1, 1)
    assert 0.6 * values(solve(FEEDING, changes), "influent", "X") == pytest.approx(1 + times / 4, rel=1e-6)


@both_formulations
def test_a_total_is_not_discounted(formulation):
    changes = {"constraints.c": FED | {"max": 4, "total": True}, "objective.discount": 0.9, "formulation": formulation}
    assert solve(FEEDING, changes).row["objective"] == pytest.approx(3 * 4 * 0.9**4 + 1 * 3 * 0.9**3, rel=1e-6)


@both_formulations
@pytest.mark.parametrize(
    ("changes", "best", "closed_loop"),
    [
        # The early windows spend the budget, though it would earn more later.
        ({"constraints.c": FED | {"max": 7, "total": True}, "time.window": 1}, 12 + 9 + 2, 3 + 6 + 3),
        # The minimum is left to the last window, which meets it at t = 3 and 4.
        ({"constraints.c": FED | {"min": 4, "total": True}, "time.window": 2, "objective.sense": "min"}, 3 + 2, 9 + 4),
        # A unit fed at t is worth 1.5^(t - 5) at the end. Only the last window sees that.
        (
            {"objective.influent.X": -0.1, "objective.final.X": 1, "time.window": 2},
            sum(3 * (1.5 ** (t - 5) - 0.1) for t in (1, 2, 3, 4)),
            sum(3 * (1.5 ** (t - 5) - 0.1) for t in (3, 4)),
        ),
    ],
    ids=["total max", "total min", "final"],
)
def test_windows(changes, best, closed_loop, formulation):
    row = solve(FEEDING, changes | {"formulation": formulation}).row
    assert (row["objective"], row["closed_loop_objective"]) == pytest.approx((best, closed_loop), rel=1e-6)
