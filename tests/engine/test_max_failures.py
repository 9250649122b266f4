"""A run that gives up."""

import pytest
from faults import assert_whole, files, probe, run, solves
from support import cli

from sweep.errors import InputError

BAD = {"probe.faults": {str(x): "raise" for x in range(10, 200)}}


def test_it_stops_early_keeps_its_rows_and_resumes(capsys, tmp_path):
    study = probe(200, BAD)
    summary = run(study, max_failures=3)
    assert 3 <= summary.unanswered < 50 and summary.statuses["optimal"] == 10
    assert len(files()) == len(solves()) == 10 + summary.unanswered
    assert f"--max-failures 3, with {190 - summary.unanswered} cases left" in capsys.readouterr().err
    (tmp_path / "mended").touch()
    assert run(study, max_failures=1).stored == 10
    assert_whole(200)


def test_invalid_cases_and_fewer_failures_do_not_stop_it(capsys):
    study = probe(0, {"axes": {"probe.x": [-3, -2, -1, 0, 1, 2]}, "probe.faults": {"0": "raise"}})
    assert run(study, max_failures=2).statuses == {"invalid": 3, "failed": 1, "optimal": 2}
    assert "stopped" not in capsys.readouterr().err


@pytest.mark.parametrize("wrong", [0, -1, 1.5, "2"])
def test_a_limit_that_is_no_count_is_refused(wrong):
    with pytest.raises(InputError, match=r"--max-failures .*give 1 or more"):
        run(probe(2), max_failures=wrong)


@pytest.mark.slow
def test_the_command_exits_1():
    result = cli("run", probe(200, BAD), "--out=out", "--workers=0", "--max-failures=1")
    assert result.returncode == 1 and "stopped by --max-failures 1" in result.stderr and len(files()) < 50
