"""Whole plants against reference values, Monod's exact cone, and each key of a real plant with the other features."""

import numpy as np
import pytest
from real_plants import CONTOIS, FED, FEEDING, TANK, both_formulations, expression, values
from scipy.linalg import expm
from scipy.optimize import brentq
from support import CONFIGS, PERIODIC, STEADY, changed, rows, solve, write

import sweep

SLUDGE = {"extends": str(CONFIGS / "activated_sludge.toml")}
DOSING = {
    "parameters": {"budget": 4},
    "network": {"topology": "series", "volume": [1, 2, 1], "inflow": [1, 0.5, 0], "flow": 1, "diffusion": 0.1},
    "species": {
        "S": {"influent": "2 + sin(2*pi*t/H)", "initial": 1},
        "X": {"influent": "free", "influent_max": 3, "initial": 0.2, "flow_factor": 0.7, "outflow_factor": 0.7},
    },
    "reactions": {
        "growth": CONTOIS | {"mu_max": 0.8, "K": 1.5, "stoichiometry": {"S": -1.6, "X": 1}},
        "decay": expression("0.05 * X", X=-1, S=0.3),
        "exchange": expression("0.2 * (1 - S) * (i == 2)", S=1),
    },
    "time": {"horizon": 10, "step": 0.25},
    "objective": {"sense": "max", "biogas": {"growth": 1}, "influent": {"X": -0.1}, "final": {"X": 0.05}},
    "constraints": {
        "budget": {"influent": {"X": 1}, "total": True, "max": "budget"},
        "pump": {"influent": {"X": [1, 2, 0]}, "max": 2.5},
    },
}
CASCADE = {
    "network": {"topology": "series", "volume": [0.8, 0.2, 0.1], "inflow": [1, 0, 0], "flow": 1},
    "species": {"S": {"influent": 10}, "X": {}},
    "reactions": {"growth": CONTOIS | {"law": "monod", "mu_max": 2, "K": 1.2, "stoichiometry": {"S": -1.25, "X": 1}}},
    "objective": {"sense": "min", "effluent": {"S": 1}},
}
START_UP = CASCADE | {
    "species": {"S": {"influent": "10 + 3 * sin(t)", "initial": 10}, "X": {"initial": 0.5}},
    "time": {"horizon": 12, "step": 0.1},
}
# From separate CVXPY and CasADi calculations, in the order of the axes.
REFERENCES = {
    "sludge": (
        SLUDGE,
        {"parameters.thickening": [1, 1.5, 1.9], "parameters.decay": [0.02, 0.1]},
        [3.46322744, 4.07549763, 2.05671303, 2.31130349, 1.55162851, 1.71230195],
    ),
    "dosing": (
        DOSING,
        {"parameters.budget": [1, 4], "time.scheme": ["implicit_euler", "radau3"]},
        [10.8142394, 10.8004338, 12.2209627, 12.1866297],
    ),
    "cascade": (CASCADE, {"network.diffusion": [0, 0.2]}, [0.289350421, 0.328871499]),
    "start-up": (START_UP, {"network.diffusion": [0, 0.2]}, [36.1313554, 34.4139831]),
}


@both_formulations
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name, formulation):
    study, axes, expected = REFERENCES[name]
    found = rows(study | {"axes": axes, "formulation": formulation}).sort(*axes)
    assert set(found["status"]) == {"optimal"}
    assert found["objective"].to_list() == pytest.approx(expected, rel=1e-6)
    if formulation == "relaxation":
        assert set(found["verdict"]) <= {"exact", "tight"}
        assert set(found["solver"]) == {"batch"}


def test_am2():
    found = rows(CONFIGS / "am2.toml").sort("network.inflow")
    expected = [20.0025928, 76.0523588, 122.100769, 141.014938, 126.840911]
    assert found["objective"].to_list() == pytest.approx(expected, rel=1e-6)


def test_monod_with_a_fixed_substrate_is_linear():
    changes = {"species.S.fixed": 3, "reactions.r": CONTOIS | {"law": "monod", "mu_max": 0.2}}
    row = solve(TANK, changes).row
    assert (row["objective"], row["verdict"]) == (pytest.approx(0.6 * 0.6 / (0.3 - 0.15), rel=1e-7), "exact")


def monod_effluent(substrate, total, time):
    """What is left after `time` in a stirred tank of CASCADE, whose X + 0.8 S is `total`."""
    return brentq(lambda s: substrate - s - 1.25 * time * 2 * s / (1.2 + s) * (total - 0.8 * s), 0, substrate - 1e-9)


@pytest.mark.parametrize("fed_biomass", [0, 0.5, 30])
def test_monods_cone_is_exact_in_a_cascade(fed_biomass):
    s = 10
    for volume in CASCADE["network"]["volume"]:
        s = monod_effluent(s, 8 + fed_biomass, volume)
    row = solve(CASCADE, {"species.X.influent": fed_biomass}).row
    assert (row["objective"], row["verdict"]) == (pytest.approx(s, rel=1e-6), "exact")


@pytest.mark.parametrize("inoculum", [1e-2, 1e-5, 1e-8])
def test_monods_cone_from_a_tiny_inoculum(inoculum):
    s, x, released = 10, inoculum, 0
    for _ in range(200):
        growth = 2 * s / (1.2 + s) * x
        released, s, x = (
            released + 0.1 * 0.5 * s,
            s + 0.1 * (0.5 * (10 - s) - 1.25 * growth),
            x + 0.1 * (growth - x / 2),
        )
    changes = {
        "network": {"tanks": 1, "volume": 1, "inflow": 0.5},
        "species": {"S": {"influent": 10, "initial": 10}, "X": {"initial": inoculum}},
        "time": {"horizon": 20, "step": 0.1, "scheme": "explicit_euler"},
    }
    row = solve(CASCADE, changes).row
    assert (row["status"], row["objective"]) == ("optimal", pytest.approx(released, rel=1e-5))


# Each new key alone, on a plant without decisions. So its true objective is the same for either sense.
STARTED = changed(STEADY, {"species.S.initial": 1, "species.X.initial": 2, "time": {"horizon": 2, "step": 0.5}})
NEW_KEYS = {
    "rate": {"reactions.decay": expression("0.3 * X - 0.1 * t", X=-1, S=0.2)},
    "outflow_factor": {"species.X.outflow_factor": "0.5 + t / 4"},
    "flow_factor": {"species.X.flow_factor": [1, 0.3, 1, 2]},
    "pipe factor": {"network.pipes": [{"from": 2, "to": 1, "flow_factor": {"X": 2}}, {"from": 4, "to": 3}]},
    "influent": {"objective.influent.S": 0.2},
    "content": {"objective.content.X": 0.2},
    "final": {"objective.final.X": 0.2},
    "stage constraint": {"constraints.c": {"biogas": {"growth": 1}, "min": 1}},
    "total constraint": {"constraints.c": {"biogas": {"growth": 1}, "min": 2, "total": True}},
    "monod": {"reactions.growth.law": "monod"},
}
each_new_key = pytest.mark.parametrize("key", NEW_KEYS)


@each_new_key
def test_proof_and_recovered_plant(key):
    """When biogas is minimised, the relaxation stops growth, which no true plant does."""
    study = changed(STARTED, NEW_KEYS[key])
    best, least = solve(study), solve(study, {"objective.sense": "min"})
    true, row = best.row["objective"], least.row
    assert (best.row["verdict"], row["verdict"], row["true_status"]) == ("exact", "inexact", "feasible")
    assert row["proof"]
    assert row["recovered_objective"] == pytest.approx(true, rel=1e-6)
    assert 0 < row["loss_min"] <= (true - row["objective"]) / true + 1e-6
    assert values(least, "recovered_state", "X") == pytest.approx(values(best, "state", "X"), rel=1e-5)


@each_new_key
def test_replay_follows_an_accurate_scheme(key):
    changes = {"time.scheme": "radau5", "time.step": 0.1, "output.replay": True}
    assert solve(changed(STARTED, NEW_KEYS[key]), changes).row["replay_error"] < 1e-4


def test_replay_error_with_a_rate_and_factors():
    network = {"volume": [2, 2], "inflow": [1, 0], "topology": "series", "flow": 1}
    species = {"initial": 1, "flow_factor": 0.5, "outflow_factor": 2}
    changes = {"network": network, "species.X": species, "time": {"horizon": 2, "step": 1}, "output.replay": True}
    a = np.array([[-0.25 - 0.2, 0], [0.25, -1 - 0.2]])
    true = np.array([expm(k * a).sum(axis=1) for k in range(3)])
    euler = np.array([np.linalg.matrix_power(np.eye(2) - a, -k).sum(axis=1) for k in range(3)])
    assert solve(TANK, changes).row["replay_error"] == pytest.approx(np.abs(euler - true).max(), rel=1e-3)


@each_new_key
def test_windows_and_cvxpy_agree_with_the_nonlinear_plant(key):
    study = changed(STARTED, NEW_KEYS[key])
    true = solve(study, {"formulation": "nonlinear"}).row["objective"]
    assert solve(study, {"time.window": 1}).row["closed_loop_objective"] == pytest.approx(true, rel=1e-6)
    assert sweep.to_cvxpy(write(study)).solve(solver="CLARABEL") == pytest.approx(true, rel=1e-6)


def test_cvxpy_holds_constraints_that_bind():
    problem = sweep.to_cvxpy(write(DOSING, {"parameters.budget": 1}))
    assert problem.solve(solver="CLARABEL") == pytest.approx(10.8142394, rel=1e-6)
    assert 0.25 * (problem.var_dict["influent.X"].value @ [1, 0.5, 0]).sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("key", [key for key in NEW_KEYS if key != "monod"])  # a design makes X + y S a decision
def test_a_design_is_the_best_of_its_networks(key):
    study = changed(STARTED, NEW_KEYS[key] | {"species.S.max": 20, "species.X.max": 20, "time.step": 1})
    pipe, given, objectives = {"flow": 0.5, "flow_factor": {"S": 1.5}}, study["network"]["pipes"], {}
    for name, ends in {"": [], "1>4": [{"from": 1, "to": 4}], "4>1": [{"from": 4, "to": 1}]}.items():
        objectives[name] = solve(study, {"network.pipes": given + [pipe | own for own in ends]}).row["objective"]
    row = solve(study, {"design": {"candidates": [pipe | {"from": 1, "to": 4}], "diffusion": 0.3}}).row
    assert row["pipes"] == max(objectives, key=objectives.get)
    assert row["objective"] == pytest.approx(max(objectives.values()), rel=1e-6)


def test_a_constraint_rules_out_a_design():
    changes = {
        "network": {"volume": [2, 2], "outflow": 1},
        "species.X": {"influent": [2, 0], "max": 5},
        "design": {"candidates": "complete", "flow": 0.5},
    }
    assert solve(TANK, changes).row["pipes"] == "1>2"
    row = solve(TANK, changes | {"constraints.c": FED | {"max": 2.5}}).row
    assert (row["pipes"], row["objective"]) == ("", pytest.approx(2 / 1.4, rel=1e-6))


@pytest.mark.parametrize("key", [None, *NEW_KEYS])
def test_theory_in_time_is_empty_where_its_premises_fail(key):
    row = solve(STARTED, NEW_KEYS.get(key)).row
    assert (row["safe_step"] is None) == (key is not None)
    assert (row["min_growth_multiplier"] is None) == (key not in (None, "influent", "content"))
    assert (row["bioprocess_corollary_2"] is None) == (key not in (None, "influent"))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"reactions.decay": expression("0.3 * X", X=-1)},
        {"species.X.outflow_factor": 0.5},
        *(NEW_KEYS[key] for key in ("flow_factor", "pipe factor", "stage constraint", "monod")),
    ],
)
def test_theory_at_steady_state_is_empty_where_its_premises_fail(changes):
    row = solve(STEADY, changes).row
    names = ("gradostat_theorem_1", "gradostat_corollary_1", "bioprocess_corollary_3", "min_growth_multiplier")
    assert row["status"] == "optimal"
    assert [row[name] is None for name in names] == [bool(changes)] * 4


def test_a_new_key_at_its_default_leaves_the_id_unchanged():
    defaults = {
        "formulation": "relaxation",
        "species.X.outflow_factor": 1,
        "species.S.flow_factor": 1.0,
        "network.pipes": [pipe | {"flow_factor": {}} for pipe in PERIODIC["network"]["pipes"]],
        "objective": PERIODIC["objective"] | {"influent": {}, "content": {}, "final": {}},
        "constraints": {},
        "exactness": {"effort": "verdict", "global_seconds": 3},
    }
    plain, spelt_out, other = (solve(PERIODIC, own).row["case_id"] for own in ({}, defaults, NEW_KEYS["flow_factor"]))
    assert plain == spelt_out != other


def test_a_variant_axis_may_be_named_constraints():
    variants = {"constraints": {"loose": {}, "strict": {"species.X.influent_max": 1}}}
    study = changed(FEEDING, {"variants": variants, "constraints.c": FED | {"max": 2}})
    assert dict(rows(study).select("constraints", "objective").rows()) == pytest.approx({"loose": 20, "strict": 6})
    assert solve(study, set={"constraints": "strict"}).row["objective"] == pytest.approx(6)
