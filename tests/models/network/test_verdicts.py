"""Verdicts, the recovered points behind them, and the papers' theory."""

import cvxpy as cp
import numpy as np
import polars as pl
import pytest
from scipy.optimize import fsolve, minimize
from support import PERIODIC, STEADY, changed, rows, solve, write

import sweep

SOLVERS = ["batch", "clarabel", "qoco"]

# N of the four-tank steady network, written out from the definition.
N = np.array([[-2.3, 1.3, 0, 0], [0.3, -4.9, 0.3, 0.3], [0, 1.3, -3.6, 1.3], [0, 1.3, 0.3, -3.6]])
VOLUME, INFLOW, OUTFLOW = np.array([1, 2, 3, 4]), np.array([1, 4, 1, 2]), np.array([2, 1, 3, 2])
S_IN, X_IN = np.array([1, 3, 1, 2]), np.array([4, 3, 2, 1])


def true_steady_rates(x_in=X_IN):
    def states(rate):
        return (np.linalg.solve(N, -INFLOW * z - k * VOLUME * rate) for z, k in ((S_IN, -1), (x_in, 1)))

    def mismatch(rate):
        s, x = states(rate)
        return rate - s * x / (x + s)

    return fsolve(mismatch, np.full(4, 0.5), xtol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_washout_is_exact_in_any_units(solver, unit):
    changes = {"species.X.influent": 0, "reactions.growth.mu_max": 0.1, "species.S.influent": (unit * S_IN).tolist()}
    row = solve(STEADY, changes, solver=solver).row
    assert (row["verdict"], row["objective"]) == ("exact", pytest.approx(0, abs=1e-9 * unit))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("discount", "expected"), [(0.7, 4.10847786), (0.3, None)])
def test_slack_that_a_discount_leaves_is_not_inexactness(solver, discount, expected):
    time = {"horizon": 60, "step": 0.5, "scheme": "implicit_euler", "boundary": "initial"}
    changes = {"time": time, "species.S.initial": 0.5, "species.X.initial": 2, "objective.discount": discount}
    row = solve(PERIODIC, changes, solver=solver).row
    assert row["verdict"] in ("exact", "tight")
    assert expected in (None, pytest.approx(row["objective"], rel=1e-7))


def test_a_rate_that_nothing_rewards_is_tight():
    idle = STEADY["reactions"]["growth"] | {"stoichiometry": {}}
    row = solve(STEADY, {"reactions.idle": idle}).row
    assert (row["verdict"], row["worst_reaction"], row["slack_share"]) == ("tight", "idle", 0.5)
    assert row["recovered_objective"] == pytest.approx(8.81083928, rel=1e-7)


def test_inexact_case_reports_where_and_how_much():
    weights = np.array([0, 1, 1, 1])
    row = solve(STEADY, {"objective.biogas.growth": weights.tolist()}).row
    true = weights * VOLUME @ true_steady_rates()
    assert (row["verdict"], row["worst_tank"], row["slack_share"]) == ("inexact", 1, 0.25)
    assert row["gap_relative"] == pytest.approx(1)
    assert row["recovered_objective"] == pytest.approx(true, rel=1e-8)
    assert row["optimality_gap"] == pytest.approx(1 - true / row["objective"], rel=1e-5)


def test_recovery_steers_free_influents_to_a_local_optimum():
    weights = np.array([-1, 1, 1, 1])
    changes = {"objective.biogas.growth": weights.tolist(), "species.X": {"influent": "free", "load_max": 8}}
    solution = solve(STEADY, changes)

    def loss(x_in):
        return -weights * VOLUME @ true_steady_rates(x_in)

    held = solution.trajectory.filter(quantity="influent", name="X")["value"].to_numpy()
    budget = {"type": "ineq", "fun": lambda x_in: 8 - INFLOW @ x_in}
    best = -minimize(loss, held, method="SLSQP", bounds=[(0, None)] * 4, constraints=budget, tol=1e-12).fun
    assert -loss(held) < solution.row["recovered_objective"] <= best * (1 + 1e-7) < solution.row["objective"]
    assert solution.row["recovered_objective"] == pytest.approx(best, rel=2e-3)


def test_recovery_finds_the_thriving_state_beside_washout():
    """The relaxation keeps biomass out of tank 1, so Newton's method starts next to washout."""
    network = {"topology": "series", "volume": [1, 1], "inflow": [1, 0], "flow": 1, "diffusion": 0.1}
    changes = {"network": network, "species.S.influent": 3, "species.X.influent": 0, "reactions.growth.mu_max": 4}
    row = solve(STEADY, changes | {"objective.biogas.growth": [0, 1]}).row

    def mismatch(x):  # S + X is 3 in both tanks
        return 4 * x * (3 - x) / 3 + np.array([[-1.1, 0.1], [1.1, -1.1]]) @ x

    x = fsolve(mismatch, [2.5, 2.9], xtol=1e-12)
    assert row["recovered_objective"] == pytest.approx(4 * x[1] * (3 - x[1]) / 3, rel=1e-7)


def test_a_limit_that_only_slack_can_meet_has_no_feasible_point():
    row = solve(STEADY, {"reactions.growth.rate_max": 0.5}).row
    assert (row["verdict"], row["true_status"], row["optimality_gap"]) == ("inexact", "infeasible", None)
    free = solve(STEADY, {"reactions.growth.rate_max": 0.1, "species.X": {"influent": "free", "influent_min": 1}}).row
    assert (free["verdict"], free["true_status"]) == ("inexact", "unknown")
    assert "no feasible point: the true kinetics break a limit, reactions.growth.rate_max" in free["message"]


def test_slight_slack_is_exact_only_within_the_tolerance():
    changes = {"reactions.growth.rate_max": (true_steady_rates() * [0.999, 2, 2, 2]).tolist()}
    assert solve(STEADY, changes).row["verdict"] == "inexact"
    assert solve(STEADY, changes | {"exactness.tolerance": 1e-2}).row["verdict"] == "exact"


@pytest.mark.parametrize("periods", [None, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_theorems_multipliers_equal_the_duals(periods, seed):
    random = np.random.default_rng(seed)
    weight, effluent, step, discount = random.uniform(0.9, 1.1, 4), random.uniform(0, 0.3), 0.4, 0.8
    count = periods or 1
    s, x, rate = (cp.Variable((count, 4)) for _ in range(3))
    balances, growth, objective = [], [], 0
    quadrature = step * discount ** (step * np.arange(1, count + 1)) if periods else np.ones(1)
    for k in range(count):
        for z, z_in, kappa in ((s, S_IN, -1), (x, X_IN, 1)):
            change = cp.multiply(VOLUME, z[k] - (z[k - 1] if k else 1)) / step if periods else 0
            balances.append(kappa * cp.multiply(VOLUME, rate[k]) + N @ z[k] + INFLOW * z_in - change == 0)
        growth += [rate[k, i] <= cp.harmonic_mean(cp.hstack([s[k, i], x[k, i]])) / 2 for i in range(4)]
        objective += quadrature[k] * (effluent * OUTFLOW @ s[k] - weight * VOLUME @ rate[k])
    cp.Problem(cp.Minimize(objective), balances + growth).solve(solver="CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    prices = np.array([balance.dual_value for balance in balances]).reshape(count, 2, 4)
    by_stationarity = weight * VOLUME + VOLUME * (prices[:, 0] - prices[:, 1]) / quadrature[:, None]

    changes = {"objective.biogas.growth": weight.tolist(), "objective.effluent.S": -effluent}
    if periods:
        time = {"horizon": periods * step, "step": step, "scheme": "implicit_euler"}
        changes |= {"time": time, "species.S.initial": 1, "species.X.initial": 1, "objective.discount": discount}
    row = solve(STEADY, changes).row
    assert row["verdict"] == "exact"
    assert row["min_growth_multiplier"] == pytest.approx(by_stationarity.min(), rel=1e-4)


MONOD = changed(STEADY, {"reactions.growth.law": "monod", "species.X": {"fixed": 1}})
STARTED = changed(MONOD, {"time": {"horizon": 2, "step": 1}, "species.S.initial": 1})
RING = {"topology": "ring", "tanks": 4, "volume": 1, "inflow": [1, 0, 0, 0], "flow": 1}
CLEAN = {"sense": "min", "effluent": {"S": 1}}


@pytest.mark.parametrize(
    ("study", "changes", "expected"),
    [
        (MONOD, {}, {"outflow_connected": True, "irreducible": False, "fully_fed": True}),
        (MONOD, {}, {"gradostat_theorem_1": True, "gradostat_corollary_1": True, "bioprocess_corollary_1": None}),
        (MONOD, {"network": RING}, {"irreducible": True, "gradostat_corollary_1": True}),
        (MONOD, {"network": RING | {"flow": 0, "diffusion": 1}}, {"outflow_connected": False}),
        (MONOD, {"network.pipes": [], "species.S.influent": [1, 0, 1, 1]}, {"fully_fed": False}),
        (MONOD, {"network.pipes": []}, {"bioprocess_corollary_3": True}),
        (MONOD, {"objective.biogas.growth": "i > 1"}, {"gradostat_theorem_1": False, "gradostat_corollary_1": None}),
        (MONOD, {"species.S.max": 9}, {"gradostat_theorem_1": None, "min_growth_multiplier": None}),
        (MONOD, {"objective": CLEAN}, {"gradostat_theorem_1": None}),
        (STEADY, {}, {"gradostat_theorem_1": True}),
        (STEADY, {"species.X.influent": 0.01}, {"gradostat_theorem_1": False}),  # Assumption 1 breaks
        (STARTED, {}, {"bioprocess_corollary_1": None, "bioprocess_corollary_2": True, "gradostat_theorem_1": None}),
        (STARTED, {"objective": CLEAN}, {"bioprocess_corollary_1": True, "bioprocess_corollary_2": None}),
        (STARTED, {"objective": CLEAN | {"sense": "max"}}, {"bioprocess_corollary_1": False}),
        (STARTED, {"time.scheme": "midpoint"}, {"bioprocess_corollary_2": None, "min_growth_multiplier": None}),
    ],
)
def test_theory_columns(study, changes, expected):
    row = solve(study, changes).row
    assert {name: row[name] for name in expected} == expected


@pytest.mark.parametrize("underestimator", [False, True])
def test_no_guarantee_is_ever_inexact(underestimator):
    """Objectives that push rates down to their floor, where the formulas can give a positive sign in error."""
    box = {f"reactions.growth.{key}": {"log": [0.1, 10]} for key in ("mu_max", "K")}
    box |= {f"objective.biogas.growth.{tank}": [-0.5, 1] for tank in (1, 2)} | {"parameters.x": {"log": [1e-3, 3]}}
    changes = {"objective.biogas.growth": [1, 1, "x - 1", "x - 1"], "species.X.influent": "x * i"}
    changes["reactions.growth.underestimator"] = underestimator
    found = rows(STEADY | {"sample": {"points": 256} | box}, changes)
    guaranteed = pl.any_horizontal(pl.col("min_growth_multiplier") > 0, "gradostat_theorem_1", "bioprocess_corollary_3")
    assert set(found.filter(guaranteed)["verdict"]) == {"exact"}
    assert (found["verdict"] == "inexact").sum() > 50
    assert found["optimality_gap"].max() <= 2
    lone = {"objective.biogas.growth": -0.25, "reactions.growth.K": 0.8, "reactions.growth.mu_max": 4.2}
    assert solve(STEADY, lone).row["min_growth_multiplier"] is None


def test_unstable_step_begins_where_the_scheme_says():
    """One tank that decays at the rate 0.3 by dilution and 0.2 by growth."""
    study = changed(
        MONOD,
        {
            "network": {"tanks": 1, "volume": 1, "inflow": 0.3},
            "species.S.influent": 0.1,
            "reactions.growth.law": "blackman",
            "reactions.growth.mu_max": 0.2,
            "time": {"horizon": "3 * h", "step": "h", "boundary": "periodic"},
        },
    )
    axes = {"parameters.h": [3.9, 4.1, 5.5, 5.7], "time.scheme": ["explicit_euler", "radau3", "rk4"]}
    found = rows(study | {"axes": axes}).sort("time.scheme", "parameters.h")
    assert found["unstable_step"].to_list() == [False, True, True, True] + [False] * 7 + [True]


def test_replay_tells_exact_from_accurate():
    study = changed(PERIODIC, {"species.S.influent": "1 + sin(4*pi*t/H + i)", "output.replay": True})
    axes = {"time.scheme": ["explicit_euler", "radau5"], "time.step": [0.25, 0.5]}
    found = rows(study | {"axes": axes}, {"species.X.influent": 0.5}).sort(*axes)
    assert set(found["verdict"]) == {"exact"}
    fine, coarse, fifth_order, _ = found["replay_error"]
    assert coarse / fine == pytest.approx(2, abs=0.3)
    assert fifth_order < 1e-3 * fine
    assert solve(STEADY, {"output.replay": True}).row["replay_error"] < 1e-6
    assert solve(STEADY, {"output.replay": True, "objective.biogas.growth": "i > 1"}).row["replay_error"] > 0.01
    assert solve(STEADY).row["replay_error"] is None


def test_refine_isolates_the_slack_at_one_hundred_periods():
    path = write(PERIODIC | {"axes": {"time.step": [0.25, 0.5, 1, 2, 4]}}, {"time.horizon": 100})
    sweep.refine(path, "time.step", "out", workers=0)
    found = sweep.scan("out").sort("periods").collect()
    assert found["periods"].n_unique() == len(found) < 25
    near = found.filter(pl.col("periods").is_between(99, 101))
    assert (near["verdict"] == "exact").to_list() == [True, False, True]
    assert sweep.refine(path, "time.step", "out", workers=0).statuses == {}
    sweep.run(path, "out", workers=0)
    assert len(sweep.scan("out").collect()) == len(found)


def test_refine_finds_every_crossing_for_each_setting_within_its_budget():
    """The margin is met while it is below mu_max - 0.5, and it is a wave in the parameter."""
    study = changed(STEADY, {"network": {"tanks": 1, "volume": 1, "inflow": 0.5}})
    study = changed(study, {"species": {"S": {"influent": 1}, "X": {"influent": 1}}})
    study["reactions"]["growth"]["washout_margin"] = "1 + sin(p)"
    path = write(study | {"axes": {"parameters.p": [1, 4, 8], "reactions.growth.mu_max": [1.5, 2]}})
    assert sum(sweep.refine(path, "parameters.p", "out", budget=5, workers=0).statuses.values()) == 6 + 5
    sweep.refine(path, "parameters.p", "out", tolerance=1e-4, workers=0)
    found = sweep.scan("out").sort("reactions.growth.mu_max", "parameters.p").collect()
    flips = found.filter((pl.col("status") != pl.col("status").shift()).over("reactions.growth.mu_max"))
    assert flips["parameters.p"].to_list() == pytest.approx(np.pi * np.array([1, 2, 5 / 6, 13 / 6]), rel=2e-4)
    with pytest.raises(sweep.InputError, match=r"Did you mean 'parameters\.p'"):
        sweep.refine(path, "parameter.p", "out")


@pytest.mark.parametrize("effort", ["verdict", "plant"])
def test_the_content_of_a_closed_tank_is_chosen_although_there_are_no_decisions(effort):
    """Tank 2 exchanges nothing, so over a cycle it may hold any S up to the limit of 3, for three periods."""
    changes = {"network": {"tanks": 2, "volume": 1, "inflow": [1, 0]}, "time": {"horizon": 3, "step": 1}}
    changes |= {"species": {"S": {"influent": 2, "min": 0.1, "max": 3}, "X": {"fixed": 1}}}
    changes |= {"reactions.growth.law": "monod_envelope", "reactions.growth.mu_max": [1, 0]}
    changes |= {"objective": {"sense": "max", "content": {"S": [0, 1]}}, "exactness.effort": effort}
    row = solve(STEADY, changes).row
    assert (row["verdict"], row["recovered_objective"]) == ("tight", pytest.approx(9))
