"""The order of cases, and how many run at once."""

import itertools
import json
import os
from pathlib import Path

import pytest
from faults import assert_whole, probe, run, script, solves
from support import write

# Its cases claim the cost, memory, licence and threads that the study gives them.
MODEL = """
import json, os, time
from dataclasses import dataclass, replace
from pydantic import BaseModel
import numpy as np
import sweep
from sweep.models.base import Accepted, Reference
from sweep.models.user.plugin import Cases, Plugin

class Inner(sweep.Model):
    table = "claim"

    class Schema(BaseModel):
        log: str
        x: float = 0
        cost: float = 1
        gigabytes: float = 0
        licence: str | None = None
        threads: int = 1
        company: int = 1  # it waits until so many cases have begun

    def solve(self, case):
        began = time.monotonic()
        with open(case.log + ".begun", "a") as begun:
            begun.write(".")
        while os.path.getsize(case.log + ".begun") < case.company:
            time.sleep(0.02)
        time.sleep(0.3)
        with open(case.log, "a") as log:
            entry = {"cost": case.cost, "began": began, "ended": time.monotonic(), "threads": self.threads}
            print(json.dumps(entry | {"nice": os.nice(0)}), file=log)
        return {"objective": case.x}

class Claims(Cases):
    max_task_size = 1
    key = cost = property(lambda self: self.tables[0].get("cost", 1))
    licence = property(lambda self: self.tables[0].get("licence"))
    max_threads = property(lambda self: self.tables[0].get("threads", 1))

    def memory(self, count):
        return count * 1e9 * self.tables[0].get("gigabytes", 0)

class Claiming(Plugin, sweep.Model):
    def __init__(self):
        super().__init__(Inner, Reference("claiming"))

    def prepare(self, block):
        for part in super().prepare(block):
            for case in part.cases:
                yield Accepted(np.array([case]), Claims(**vars(part.batch.take([case]))))

    def solve(self, batch, context):
        Inner.threads = context.threads
        return super().solve(batch, context)
"""
FOUR = {"claim.x": [0, 1, 2, 3]}
STUDIES = {
    "free": ({"company": 2}, FOUR, {}),
    "heavy": ({"gigabytes": 2}, FOUR, {}),
    "too heavy": ({"gigabytes": 1000}, FOUR, {}),
    "licensed": ({"licence": "mosek"}, FOUR, {"mosek_seats": 1}),
    "lone": ({"threads": 8}, {"claim.x": [0]}, {}),
    "crowded": ({"threads": 8, "company": 2}, FOUR, {}),
}


def claims(name, settings, axes):
    Path("claiming.py").write_text(MODEL)
    study = {"model": "claiming.py:Claiming", "claim": settings | {"log": os.path.abspath(f"{name}.jsonl")}}
    return write(study | {"axes": axes}, name=f"{name}.toml")


def log_of(name):
    return sorted(map(json.loads, Path(f"{name}.jsonl").read_text().splitlines()), key=lambda e: e["began"])


def overlaps(log):
    return any(later["began"] < earlier["ended"] for earlier, later in itertools.pairwise(log))


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """Of each study on one Ray with two cores and 3.2 GB for workers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("scheduling"))
        lines = ["import sweep", "from sweep.engine.ray.cluster import local_ray", "with local_ray(2):"]
        for name, (settings, axes, options) in STUDIES.items():
            lines.append(f"    sweep.run('{claims(name, settings, axes)}', **{options})")
        with script("\n".join(lines), {"SLURM_MEM_PER_NODE": "4000"}) as driver:
            driver.ends_with(0)
        return {name: log_of(name) for name in STUDIES}


@pytest.mark.slow
def test_light_cases_run_side_by_side(logs):
    assert overlaps(logs["free"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heavy", "too heavy", "licensed"])
def test_memory_and_seats_limit_how_many_run_at_once(logs, name):
    assert len(logs[name]) == 4 and not overlaps(logs[name])


@pytest.mark.slow
def test_a_large_case_gets_only_cores_that_are_spare(logs):
    assert [entry["threads"] for entry in logs["lone"]] == [2]
    assert [entry["threads"] for entry in logs["crowded"][:2]] == [1, 1]


def test_costly_structures_come_first():
    run(claims("order", {}, {"claim.cost": [3, 1000, 1, 40]}))
    assert [entry["cost"] for entry in log_of("order")] == [1000, 40, 3, 1]


@pytest.mark.slow
def test_a_slow_case_does_not_hold_back_the_cases_of_its_task():
    """The case x = 5 cannot end until those before it in its task are stored."""
    text = f"""
import pathlib, threading, time, sweep
from sweep.engine import scheduler
scheduler.OVERRUN_SECONDS = 1

def release():
    while not pathlib.Path("out/runs/0001.json").exists() or sweep.status("out").missing > 1:
        time.sleep(0.1)
    pathlib.Path("go").touch()

threading.Thread(target=release, daemon=True).start()
sweep.run("{probe(6, {"probe.wait_from": 5})}", "out", workers=1)
"""
    with script(text) as driver:
        driver.ends_with(0)
    assert_whole(6)
    assert [solve.x for solve in solves()].count(5) <= 2


@pytest.mark.slow
def test_workers_have_the_priority_of_their_driver(logs):
    assert {entry["nice"] for entry in logs["free"]} == {os.nice(0)}
