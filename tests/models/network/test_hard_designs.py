"""Designs whose objective or size strains a mixed-integer solver."""

import itertools
import time

import oracle
import pyscipopt
import pytest
from support import STEADY, changed, solve

from sweep.conic.solvers import scip

FOUR_TANKS = STEADY | {
    "network": {"tanks": 4, "volume": [1, 2, 3, 4], "outflow": [2, 1, 3, 2]},
    "design": {"candidates": "complete", "flow": 1, "diffusion": 0.3, "budget": 4},
    "exactness": {"effort": "verdict"},
}
THREE_TANKS = changed(FOUR_TANKS, {"design.budget": 2}) | {
    "network": {"tanks": 3, "volume": [1, 2, 3], "outflow": [2, 1, 3]},
    "species": {"S": {"influent": [1, 3, 2]}, "X": {"influent": [4, 3, 1]}},
}


def tracking(species, target, weight=1, **others):
    return {"objective": {"sense": "min", "tracking": {species: {"target": target, "weight": weight}}, **others}}


@pytest.mark.slow
@pytest.mark.parametrize(("target", "mip_gap", "best"), [(1.2, 0.01, 0.0121391), (1.5, 1e-6, 0.0448303)])
def test_a_design_that_tracks_a_target_is_found_with_a_true_bound(target, mip_gap, best):
    row = solve(FOUR_TANKS | tracking("S", target), {"solver.mip_gap": mip_gap}).row
    assert (row["status"], row["objective"]) == ("optimal", pytest.approx(best, rel=max(mip_gap, 1e-5)))
    assert row["mip_bound"] <= best * (1 + 1e-5)


@pytest.mark.slow
def test_a_huge_weight_on_a_target_out_of_reach_changes_no_design():
    expected = oracle.solve(THREE_TANKS | tracking("S", 1.3))
    row = solve(THREE_TANKS | tracking("S", 1.3, 1e12, effluent={"S": 1})).row
    assert (row["status"], row["pipes"]) == ("optimal", expected.pipes)
    assert row["objective"] == pytest.approx(1e12 * expected.objective, rel=1e-6)


def test_a_design_has_no_answer_if_a_huge_weight_hides_what_decides_it():
    study = THREE_TANKS | tracking("X", 3, 1e10, effluent={"S": 1})
    row = solve(study, {"species.X": {"influent": "free", "influent_max": 5}}).row
    assert (row["status"], row["mip_bound"]) == ("inaccurate", None)
    assert "largest weight" in row["message"]


@pytest.fixture
def slow_building(monkeypatch):
    """Each reading of SCIP's clock takes a second. Returns the models that were made."""
    ticks, models = itertools.count(), []

    class Model(pyscipopt.Model):
        def __init__(self):
            super().__init__()
            models.append(self)

    monkeypatch.setattr(scip, "time", type(time)("clock"))
    scip.time.monotonic = lambda: next(ticks)
    monkeypatch.setattr(pyscipopt, "Model", Model)
    return models


def test_building_stops_at_the_time_limit(slow_building):
    row = solve(THREE_TANKS, {"solver.time_limit": 10}).row
    assert (row["status"], slow_building[0].getNConss()) == ("timeout", 10)
    assert "while its model was built" in row["message"]


def test_scip_gets_the_time_that_building_has_left(slow_building):
    assert solve(THREE_TANKS, {"solver.time_limit": 1000}).row["status"] == "optimal"
    model = slow_building[0]
    assert model.getParam("limits/time") == 1000 - model.getNConss(transformed=False) - 1
