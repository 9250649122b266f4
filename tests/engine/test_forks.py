"""Small runs of a built-in model, whose workers are forks of the driver."""

import ctypes
import os
import signal
import sys
from pathlib import Path

import pytest
from faults import script, wait_for
from support import STEADY, rows, write

from sweep.models.network.model import Network

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")

SIZES = {"network": {"topology": "ring", "volume": 1, "inflow": 1}, "species.S.influent": 2, "species.X.influent": 1}
STUDY = SIZES | {"axes": {"network.tanks": [2, 3, 4], "reactions.growth.K": [1, 2, 3]}}


@pytest.mark.slow
def test_a_crash_and_a_hang_mark_only_their_cases(monkeypatch):
    expected, solve, driver = rows(STEADY, STUDY), Network.solve, os.getpid()

    def faulty(model, batch, context):
        assert os.getpid() != driver == os.getppid()
        if 2 in batch.plant.growth["growth"].parameters["K"]:
            if batch.plant.tanks == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            if batch.plant.tanks == 3:
                ctypes.PyDLL(None).sleep(600)
        return solve(model, batch, context)

    monkeypatch.setattr(Network, "solve", faulty)
    monkeypatch.setattr("sweep.engine.scheduler.GRACE_SECONDS", 1.0)
    children = Path(f"/proc/{driver}/task/{driver}/children")
    before = children.read_text() if children.exists() else None
    found = rows(STEADY, STUDY | {"solver.time_limit": 0.5}, workers=2).sort("network.tanks", "reactions.growth.K")
    assert found["status"].to_list() == ["optimal", "failed", "optimal", "optimal", "timeout", *["optimal"] * 4]
    assert found["message"][1] == "its worker died 3 times" and found["message"][4].startswith("stopped after 2 s")
    both = found.filter(status="optimal").join(expected, on="case_id")
    assert len(both) == 7 and (both["objective"] == both["objective_right"]).all()
    assert before is None or children.read_text() == before


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_no_ray_starts_and_no_worker_outlives_its_driver(number):
    text = f"""
import pathlib, sys, time, sweep.cli
from sweep.models.network.model import Network
Network.solve = lambda *_: (pathlib.Path(f"ray-{{'ray' in sys.modules}}").touch(), time.sleep(600))
sys.argv[1:] = ["run", "{write(STEADY, STUDY)}", "--workers=2"]
sweep.cli.main()
"""
    with script(text) as driver:
        driver.until(lambda: Path("ray-False").exists() and len(driver.family()) == 3)
        (os.kill if number == signal.SIGKILL else os.killpg)(driver.pid, number)
        driver.ends_with(-number if number == signal.SIGKILL else 130)
        wait_for(lambda: not driver.family(), 15)
