"""Small plants and helpers for the tests of rates, factors, prices and constraints."""

import pytest
from support import STEADY, changed

CONTOIS = STEADY["reactions"]["growth"]
FORMULATIONS = ["relaxation", "nonlinear"]
both_formulations = pytest.mark.parametrize("formulation", FORMULATIONS)


def expression(rate, **stoichiometry):
    return {"rate": rate, "stoichiometry": stoichiometry}


def values(solution, quantity, name):
    """With the axes (time, tank)."""
    found = solution.trajectory.filter(quantity=quantity, name=name).sort("period", "stage", "tank")
    return found["value"].to_numpy().reshape(-1, solution.row["tanks"])


# One tank with the dilution rate 0.3. X only decays, so X' = 0.3 (2 - X) - 0.2 X.
TANK = {
    "network": {"tanks": 1, "volume": 2, "inflow": 0.6},
    "species": {"X": {"influent": 2}},
    "reactions": {"r": expression("0.2 * X", X=-1)},
    "objective": {"sense": "max", "effluent": {"X": 1}},
}
CHEMOSTAT = changed(TANK, {"species": {"S": {"influent": 3}, "X": {}}})

# Four periods of length 1. Each unit of X that is fed earns or costs its price; the pump gives at most 0.6 * 5 = 3.
FEEDING = changed(
    TANK,
    {
        "species.X": {"influent": "free", "influent_max": 5, "initial": 0},
        "time": {"horizon": 4, "step": 1},
        "objective": {"sense": "max", "influent": {"X": "t"}},
    },
)
FED = {"influent": {"X": 1}}
