"""Small networks of different topologies are solved together, with pipes that have no flow."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import PERIODIC, changed, rows, write

import sweep
from sweep.models.network.plant.topologies import TOPOLOGIES

GRID = {
    "network": {"tanks": 5, "volume": "1 + i / 4", "inflow": 1, "flow": "0.1 + i / 50", "diffusion": 0.2},
    "species.S.influent": "1 + (i > 2)",
    "axes": {"reactions.growth.mu_max": [0.5, 4], "network.diffusion": [0, 0.3]},
}
STUDIES = {
    "steady": changed(PERIODIC, GRID | {"time": None}),
    "dynamic": changed(PERIODIC, GRID | {"time.horizon": 6, "species.S.influent": "1 + sin(t + i)"}),
}
SAME = ["status", "verdict", "objective", "unstable_step", "safe_step", "stable", "irreducible", "fully_fed"]
SAME += ["outflow_connected", "gradostat_theorem_1", "bioprocess_corollary_3", "variables"]


@pytest.mark.parametrize("kind", STUDIES)
def test_a_topology_has_the_same_results_as_an_axis_and_alone(kind):
    study = STUDIES[kind]
    every = study | {"axes": study["axes"] | {"network.topology": list(TOPOLOGIES)}}
    loaded = sweep.load(write(every))
    assert len({part.batch.key for block in loaded.blocks() for part in loaded.model.prepare(block)}) == 1
    alone = pl.concat(rows(study, {"network.topology": name}) for name in TOPOLOGIES)
    together, alone = (own.sort("case_id").select("case_id", *SAME) for own in (rows(every), alone))
    assert together["irreducible"].n_unique() == 2
    assert_frame_equal(together, alone, rel_tol=1e-6)
