"""Results in S3, against a server on loopback."""

import itertools
import os
import random
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from faults import WITH_TRAJECTORIES, Process, assert_whole, probe, run, solves, wait_for
from s3_server import Server
from support import command
from typer.testing import CliRunner

import sweep
from sweep.cli import app
from sweep.store import leases
from sweep.store.places import locate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    with closing(Server()) as running:
        yield running


@pytest.fixture
def out(server, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
    monkeypatch.setattr("sweep.store.buffer.FLUSH_SECONDS", 0.2)
    monkeypatch.setattr("sweep.store.s3.PAUSE_SECONDS", 0.05)
    with server.bucket(monkeypatch) as url:
        yield f"{url}/my résultats/a+b %20"


@pytest.fixture
def on_other_machines(monkeypatch):
    """No lock has a witness that others can see."""
    monkeypatch.setattr("sweep.store.leases._witness", lambda holder: Path(os.devnull, "witness"))
    monkeypatch.setattr("sweep.store.leases.POLL_SECONDS", 0.1)


def stored(out):
    try:
        return set(sweep.scan(out).filter(status="optimal").collect()["probe.x"].cast(int))
    except sweep.InputError as error:
        assert "no results here" in str(error) or "no run is recorded" in str(error)
        return set()


def wait_until_stored(out):
    wait_for(lambda: time.sleep(0.5) or stored(out))  # asking is costly


def start(study, out, *options):
    return Process(command("run", study, "--out", out, *options))


@contextmanager
def waiting_run(out, **options):
    """A run of four cases in a thread, which stores one and then waits. Gives a list that receives how it ends."""
    study, ending = sweep.load(probe(4, {"probe.wait_from": 1})), []

    def work():
        try:
            ending.append(run(study, out, **options))
        except Exception as error:
            ending.append(error)

    (thread := threading.Thread(target=work)).start()
    try:
        wait_for(lambda: ending or any(solve.x >= 1 for solve in solves()))
        yield ending
    finally:
        Path("go").touch()
        thread.join()


def test_every_command_works_on_a_bucket_and_writes_nothing_here(server, out):
    def said(*arguments):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    study = probe(3, WITH_TRAJECTORIES)
    assert f"Results are in {out}." in said("run", study, "--out", out, "--workers=0")
    study = probe(5, WITH_TRAJECTORIES)
    assert "5 cases: 3 stored" in said("plan", study, "--out", out, "--workers=0")
    summary = sweep.refine(study, "probe.x", Path(out), workers=0)  # pathlib drops a slash of the URL
    assert (summary.out, summary.stored) == (out, 3)
    assert "5 of 5 cases stored" in said("status", out + "/")
    assert "16" in said("show", out, "--view=cases", "--where=probe.x > 3")
    assert len(sweep.scan(out, trajectories=True).collect()) == 10
    case = sweep.scan(out).filter(square=9).collect()["case_id"].item()
    assert f"Wrote {out}/solved/{case}.csv" in said("solve", out, "--case", case)
    assert said("report", out) == f"{out}/report.html\n"
    assert f"--out={out}" in said("slurm", study, "--out", out)
    assert {path.name for path in Path().iterdir()} <= {"probe.py", "study.toml", "solves.log", "__pycache__"}

    assert_whole(5, server.download(out, "copy"), trajectories=True)
    assert f"sweep solve &#39;{out}&#39;" in Path("copy/report.html").read_text()
    assert sweep.scan("copy").collect().equals(sweep.scan(out).collect())


@pytest.mark.soak
def test_folders_merge_into_a_bucket_and_out_of_it(out):
    study, root = probe(8, WITH_TRAJECTORIES), out.partition("/my")[0]
    run(study, out, shard="1/2")
    run(study, "here", shard="2/2")
    sweep.merge([out, "here"], root)
    sweep.merge(root, "out")
    assert_whole(8, trajectories=True)


@pytest.mark.soak
def test_a_damaged_object_is_set_aside_and_its_cases_are_solved_again(server, out):
    run(study := probe(3), out)
    (part,) = (locate(out) / "cases").glob("*")
    part.write_bytes(part.read_bytes()[:-1])
    assert run(study, out).stored == 0
    assert_whole(3, server.download(out, "copy"))
    assert len(list(Path("copy/damaged").iterdir())) == 1


def test_requests_that_fail_break_off_or_lose_their_answer_are_repeated(server, out):
    tries = itertools.count()

    def fault(request):
        kinds = ["busy", "cut" if request.method == "GET" else "answer lost", None, None, "answer lost", None]
        number = next(tries)
        return "busy" if 100 < number < 120 else kinds[number % len(kinds)]  # more in a row than boto3 repeats

    server.fault = fault
    run(probe(3, WITH_TRAJECTORIES), out)
    assert run(probe(5, WITH_TRAJECTORIES | {"solver.time_limit": 9}), out).stored == 3
    assert stored(out) == set(range(5)) and server.faults > 50
    server.fault = lambda request: None
    assert_whole(5, server.download(out, "copy"), trajectories=True)


def test_an_outage_stops_the_run_with_a_message_and_the_next_resumes_at_once(server, out, monkeypatch):
    for name in ("OUTAGE_SECONDS", "FIRST_CONTACT_SECONDS"):
        monkeypatch.setattr(f"sweep.store.s3.{name}", 0.2)
    with waiting_run(out) as ending:
        wait_until_stored(out)
        server.fault = lambda request: "busy"
    assert isinstance(ending[0], OSError) and "SlowDown" in str(ending[0]) and "results are safe" in str(ending[0])
    with pytest.raises(sweep.InputError, match="SlowDown"):
        sweep.status(out)
    server.fault = lambda request: None
    assert not sweep.status(out).running
    assert run("study.toml", out).stored == 1
    assert_whole(4, server.download(out, "copy"))


@pytest.mark.soak
def test_a_failed_request_is_not_taken_for_a_missing_file(server, out):
    run(probe(3), out)
    run(study := probe(2), out)
    server.fault = lambda request: "denied" if "superseded" in request.path else None
    for use in (lambda: sweep.scan(out), lambda: run(study, out)):
        with pytest.raises((sweep.InputError, OSError), match=r"cannot read .*superseded.*AccessDenied"):
            use()


def test_a_bucket_that_cannot_be_used_is_bad_input(server, out, monkeypatch):
    for use in (lambda url: run(probe(1), url), sweep.status):
        with pytest.raises(sweep.InputError, match=r"s3://absent/x.*NoSuchBucket"):
            use("s3://absent/x")
    with pytest.raises(sweep.InputError, match="no results here"):
        sweep.status(out)
    server.fault = lambda request: "unconditional"
    with pytest.raises(sweep.InputError, match="ignores conditional writes"):
        run(probe(1), out)
    assert not solves()


@pytest.mark.soak
def test_a_bucket_that_may_only_be_read_gives_its_report_here(server, out):
    run(probe(1), out)
    server.fault = lambda request: None if request.method in ("GET", "HEAD") else "denied"
    assert sweep.status(out).statuses == {"optimal": 1}
    with pytest.raises(sweep.InputError, match=r"cannot write .*AccessDenied"):
        run("study.toml", out)
    with pytest.warns(UserWarning, match="read-only"):
        assert sweep.report(out).read_text().startswith("<!")


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_live_run_admits_only_its_other_shards(server, out, is_elsewhere, request, monkeypatch):
    if is_elsewhere:
        request.getfixturevalue("on_other_machines")
        monkeypatch.setattr("sweep.store.leases.RENEW_SECONDS", 0.3)
    with waiting_run(out, shard="1/1") as ending:
        assert len(sweep.status(out).running) == 1
        for changes in ({}, {"probe.scale": 2}):
            with pytest.raises(sweep.InputError, match="another run"):
                run("study.toml", out, set=changes)
    assert ending[0].statuses == {"optimal": 4} and len(solves()) == 4 and not sweep.status(out).running
    assert_whole(4, server.download(out, "copy"))


@pytest.mark.soak
def test_shards_write_at_once(server, out, on_other_machines):
    study, summaries = sweep.load(probe(30, {"probe.wait_from": 0} | WITH_TRAJECTORIES)), []
    threads = [
        threading.Thread(target=lambda k=k: summaries.append(run(study, out, shard=f"{k}/3"))) for k in (1, 2, 3)
    ]
    for thread in threads:
        thread.start()
    try:
        wait_for(lambda: len(solves()) == 3)
        assert len(sweep.status(out).running) == 3
    finally:
        Path("go").touch()
        for thread in threads:
            thread.join()
    assert sum(summary.cases for summary in summaries) == len(solves()) == 30
    assert_whole(30, server.download(out, "copy"), trajectories=True)
    assert sorted(path.name for path in Path("copy/runs").iterdir()) == [f"000{k}.json" for k in "123"] + ["store.lock"]


@pytest.mark.parametrize("is_replaced", [pytest.param(False, marks=pytest.mark.soak), True])
def test_a_silent_run_goes_on_unless_another_has_taken_its_place(
    server, out, on_other_machines, monkeypatch, is_replaced
):
    monkeypatch.setattr("sweep.store.leases.RENEW_SECONDS", 600)
    with waiting_run(out) as ending:
        wait_until_stored(out)
        monkeypatch.setattr("sweep.store.leases.EXPIRY_SECONDS", 1.5)
        time.sleep(2.5)  # the server gives times in whole seconds
        assert not sweep.status(out).running
        if is_replaced:
            run("study.toml", out, set={"probe.wait_from": 9, "probe.scale": 2})
    rows = sweep.scan(out, all=True).collect()
    if is_replaced:
        assert "another has taken its place" in str(ending[0])
        expected = [(0, 1, 0), (0, 2, 0), (1, 2, 2), (2, 2, 4), (3, 2, 6)]
        assert sorted(rows["probe.x", "probe.scale", "objective"].rows()) == expected
    else:
        assert ending[0].statuses == {"optimal": 4} and len(rows) == 4


@pytest.mark.soak
def test_a_lock_has_one_holder_at_a_time_while_answers_are_lost(server, out, on_other_machines):
    losses, path, inside, overlaps = random.Random(1), locate(out) / "lock", [], []
    server.fault = lambda request: "answer lost" if request.method == "PUT" and losses.random() < 0.3 else None
    assert not leases.is_held(path)

    def work():
        for _ in range(4):
            with leases.Lease(path):
                inside.append(1)
                time.sleep(0.02)
                overlaps.append(len(inside))
                inside.pop()

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert overlaps == [1] * 12 and server.faults and not leases.is_held(path)


@pytest.mark.soak
def test_a_killed_run_is_resumed_at_once_on_its_machine(server, out, capsys):
    with start(study := probe(4, {"probe.wait_from": 1}), out, "--workers=0") as driver:
        driver.until(lambda: len(solves()) == 2)
        wait_until_stored(out)
        driver.kill()
    assert not sweep.status(out).running
    Path("go").touch()
    assert run(study, out).stored == 1 and "Waiting" not in capsys.readouterr().err
    assert_whole(4, server.download(out, "copy"))
    assert not list(Path().glob("sweep-*.lock"))


@pytest.mark.soak
@pytest.mark.timeout(3600)
def test_twenty_kills_with_ray_and_failing_requests_lose_nothing(server, out, monkeypatch):
    monkeypatch.delenv("TMPDIR")  # the paths of Ray's sockets must be short
    monkeypatch.setattr(tempfile, "tempdir", None)
    kills, count, moments, faults = 20, 4000, random.Random(1), random.Random(2)
    server.fault = lambda request: faults.choice(["busy", "answer lost", "cut"]) if faults.random() < 0.05 else None
    study, progress = probe(count, {"probe.seconds": 0.02} | WITH_TRAJECTORIES), []
    for kill in range(kills + 1):
        before = stored(out)
        Path("solves.log").unlink(missing_ok=True)
        with start(study, out, "--workers=2") as driver:
            if kill == kills:
                driver.ends_with(0)
            elif kill % 4 == 1:  # while it holds the folder's lock, and tidies after the last kill
                driver.until(lambda: leases.is_held(locate(out) / "runs/store.lock"))
                time.sleep(moments.uniform(0, 0.5))
            else:
                driver.until(solves)
                time.sleep(moments.uniform(0, 4))
            driver.kill()
            wait_for(lambda: not driver.family(), 30)
        assert before <= stored(out) and not before & {solve.x for solve in solves()}
        progress.append(len(before))
    print(f"Stored before each run: {progress}. Failed requests: {server.faults}.")
    assert len(set(progress)) > 5 and server.faults > kills
    server.fault = lambda request: None
    assert_whole(count, server.download(out, "copy"), trajectories=True)
