"""Sampled whole numbers, and folders that hold samples from before they were uniform."""

import json
import shutil
from collections import Counter

import numpy as np
import pytest
from support import ROOT, write

import sweep

KEY = "chemostat.elements"
STORE = ROOT / "tests/stores/format-1-sample"


def drawn(ends, points, key=KEY, **keys):
    sample = {"points": points, key: ends, "chemostat.K": [1, 2]} | keys
    return sweep.load(write({"model": "chemostat", "sample": sample})).columns[key].tolist()


@pytest.mark.parametrize("ends", [[2, 4], [4, 2], [1.2, 4.9], [-1, 1], [2**60 + 1, 2**60 + 3]])
def test_each_whole_number_is_as_likely(ends):
    counts = Counter(drawn(ends, 300, method="latin_hypercube"))
    assert list(counts.values()) == [100] * 3
    assert all(min(ends) <= number <= max(ends) for number in counts)


def test_on_a_log_scale_each_takes_the_stretch_around_it():
    counts = Counter(drawn({"log": [1, 4]}, 1024))
    expected = 1024 * np.diff(np.log([0.5, 1.5, 2.5, 3.5, 4.5])) / np.log(9)
    assert [counts[number] for number in (1, 2, 3, 4)] == pytest.approx(expected, abs=2)


def test_the_earlier_way_can_be_asked_for():
    assert Counter(drawn([2, 4], 1024, whole="rounded")) == {2: 256, 3: 512, 4: 256}


def test_ends_without_a_whole_number_are_refused():
    with pytest.raises(sweep.InputError, match=f"sample.{KEY}: takes whole numbers, and none lies between"):
        drawn([2.2, 2.8], 4)


def test_stored_samples_keep_their_ids_and_rows():
    shutil.copytree(STORE, "out")
    before = sweep.scan("out").collect()
    study = write(json.loads((STORE / "runs/0001.json").read_text())["study"])
    assert sweep.solve("out", before["case_id"][0]).row["case_id"] == before["case_id"][0]

    summary = sweep.run(study, "out", workers=0)
    assert 0 < summary.stored < summary.cases == 16
    now, ever = sweep.scan("out").collect(), sweep.scan("out", all=True).collect()
    assert sorted(now["network.tanks"].value_counts()["count"]) == [5, 5, 6]
    assert len(ever) == 32 - summary.stored
    columns = ["case_id", "network.tanks", "solver.tolerance", "objective"]
    assert set(before.select(columns).rows()) < set(ever.select(columns).rows())

    assert sweep.run(study, "out", workers=0, set={"sample.whole": "rounded"}).stored == 16
    sweep.run(study, "out", workers=0, set={"network.flow": 2})
    assert set(sweep.scan("out", all=True).collect().filter(run=1)["network.flow"]) == {1}
