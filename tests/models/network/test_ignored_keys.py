"""The keys of a growth law do nothing beside a `rate` expression."""

import pytest
from support import PERIODIC, changed, write

import sweep

GROWTH = "reactions.growth"
RATE = changed(PERIODIC, {GROWTH: {"rate": "X * S / (1 + S)", "stoichiometry": {"S": -1, "X": 1}}})
LAW = {f"{GROWTH}.rate": False, f"{GROWTH}.law": "contois"}


@pytest.mark.parametrize(
    ("changes", "ignored"),
    [
        ({}, []),
        ({f"{GROWTH}.mu_max": 2, f"{GROWTH}.substrate": "S", f"{GROWTH}.law": False}, ["mu_max", "substrate"]),
        ({"axes": {f"{GROWTH}.K": [1, 2]}}, ["K"]),
        ({f"{GROWTH}.factors": [{"law": "monod"}]}, ["factors"]),
        ({f"{GROWTH}.K": False}, []),
        ({f"{GROWTH}.K": 1, "variants": {"kinetics": {"written": {}, "named": LAW}}}, []),
    ],
)
def test_they_get_a_warning_unless_some_case_has_a_law(changes, ignored):
    warnings = sweep.load(write(RATE, changes)).warnings
    assert [warning.partition(": has no effect beside `rate`")[0] for warning in warnings] == [
        f"study.toml: {GROWTH}.{name}" for name in ignored
    ]
