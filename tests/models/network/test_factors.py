"""Species that do not simply move with the water."""

import numpy as np
import pytest
from real_plants import CONTOIS, FORMULATIONS, TANK, both_formulations, expression, values
from support import STEADY, changed, solve


def plant_with_factors(random, regime):
    """Three tanks in a loop, with two pipes side by side. The reactions conserve S + 2 X."""

    def factors():
        return random.uniform(0.2, 2, 3).tolist()

    pipes = [
        {"from": a, "to": b, "flow": flow, "diffusion": random.uniform(0, 0.3), "flow_factor": {name: factors()[0]}}
        for a, b, flow, name in ((1, 2, 0.5, "X"), (1, 2, 0.3, "X"), (2, 3, 0.9, "S"), (3, 1, 0.4, "X"))
    ]
    species = {name: {"influent": factors(), "outflow_factor": factors(), "flow_factor": factors()} for name in "SX"}
    for own in species.values():
        own |= {"max": 100} | ({"initial": factors()} if regime == "initial" else {})
    return {
        "network": {"volume": factors(), "outflow": [1, 0.7, 1.5], "pipes": pipes},
        "species": species,
        "reactions": {
            "growth": CONTOIS | {"stoichiometry": {"S": -2, "X": 1}},
            "decay": expression("0.1 * X", X=-1, S=2),
        },
        "time": regime != "steady" and {"horizon": 2, "step": 0.5, "boundary": regime},
        "objective": STEADY["objective"],
    }


@pytest.mark.parametrize("regime", ["steady", "periodic", "initial"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate([*FORMULATIONS, *FORMULATIONS, "design"])))
def test_mass_is_conserved_under_any_factors(seed, kind, regime):
    study, inflow = plant_with_factors(np.random.default_rng(seed), regime), np.array([1.4, 0.8, 1])
    if regime != "steady":
        study["species"]["X"]["flow_factor"] = "1 + 0.5 * sin(3 * t + i)"
        study["species"]["S"]["influent"] = "2 + sin(3 * t + i)"
    changes = {"formulation": kind}
    if kind == "design":  # tank 1 must take in so much that the pipe is built
        changes = {
            "design.candidates": [{"from": 1, "to": 3, "flow": 0.6, "flow_factor": {"X": 1.7}}],
            "constraints.c": {"influent": {"X": "i == 1"}, "min": 1.9 * study["species"]["X"]["influent"][0]},
        }
        inflow += [0.6, 0, -0.6]
    solution = solve(study, changes)
    gained, stored, network = 0, 0, study["network"]
    for name, mass in (("S", 1), ("X", 2)):
        carrying = np.multiply(network["outflow"], study["species"][name]["outflow_factor"])
        gained += mass * (
            values(solution, "influent", name) @ inflow - values(solution, "concentration", name) @ carrying
        )
        if regime != "steady":
            stored += mass * np.diff(values(solution, "state", name) @ network["volume"]) / 0.5
    assert gained == pytest.approx(stored, abs=1e-6)


def test_pipes_side_by_side_each_have_their_own_factor():
    pipes = [{"from": 1, "to": 2, "flow": 1, "flow_factor": {"X": 3}}, {"from": 1, "to": 2, "flow": 2}]
    network = {"volume": [2, 2], "inflow": [3, 0], "diffusion": 0.05, "pipes": pipes}
    solution = solve(TANK, {"network": network, "species.X.flow_factor": [0.5, 9]})
    forward, decay = 1 * 3 + 2 * 0.5 + 0.1, 2 * 0.2
    expected = np.linalg.solve([[forward + decay, -0.1], [-forward, 3 + 0.1 + decay]], [3 * 2, 0])
    assert values(solution, "concentration", "X")[0] == pytest.approx(expected, rel=1e-7)


@both_formulations
def test_effluent_and_release_max_count_what_the_outflow_carries(formulation):
    study = changed(TANK, {"species.X.outflow_factor": 0.25, "formulation": formulation})
    assert solve(study).row["objective"] == pytest.approx(0.15 * 1.2 / (0.15 + 0.4), rel=1e-7)
    capped = solve(study, {"species.X.influent": "free", "species.X.release_max": 0.3})
    assert values(capped, "concentration", "X") == pytest.approx(0.3 / 0.15, rel=1e-6)
