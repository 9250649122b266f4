"""The commands with standard streams that are closed, full or broken, in other locales, and with hostile text."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import command, write

import sweep
from sweep.cli import main

SOURCE = """
from pydantic import BaseModel
import sweep

class Echo(sweep.Model):
    table, columns = "echo", {"said": str}
    class Schema(BaseModel):
        text: str = ""
    def solve(self, case):
        return {"objective": 1, "said": case.text}
"""
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
HOSTILE = "é\x1b]0;title\x07\x9b2J"
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")


@pytest.fixture
def study():
    Path("echo.py").write_text(SOURCE)
    return write(
        {"model": "echo.py:Echo", "axes": {"echo.text": ["plain", HOSTILE]}, "exclude": [{"echo.text": "\x1b"}]}
    )


def in_shell(redirection, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    done = subprocess.run(["sh", "-c", f'exec "$@" {redirection}', "sh", *command(*arguments)], **options)
    assert b"Traceback" not in (done.stderr or b"") and b"Exception" not in (done.stderr or b"")
    return done


@pytest.fixture
def broken_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["<&- >&- 2>&-", pytest.param(">/dev/full", marks=needs_full_device)])
def test_a_run_ends_whole_whatever_happens_to_its_messages(study, redirection, broken_pipe):
    assert in_shell(redirection, "run", study, "--workers", 0, "--out", "out", stderr=broken_pipe).returncode == 0
    assert sweep.status("out").statuses == {"optimal": 2}


@needs_full_device
def test_data_that_cannot_be_written_is_an_error_unless_its_reader_has_left(broken_pipe):
    full = in_shell(">/dev/full", "--help")
    assert full.returncode == 1
    assert b"cannot write to standard output: No space left" in full.stderr
    left = in_shell("", "--help", stdout=broken_pipe)
    assert (left.returncode, left.stderr) == (0, b"")


@pytest.mark.slow
def test_an_ascii_locale_gives_valid_json_and_refuses_a_name_that_it_cannot_spell(study):
    sweep.run(study, "out", workers=0)
    shown = in_shell("", "show", "out", "--view", "cases", "--format", "json", env=os.environ | ASCII)
    assert {row["said"] for row in json.loads(shown.stdout)} == {"plain", HOSTILE}
    named = write({"extends": "study.toml", "name": "débit"}, name="named.toml")
    refused = in_shell("", "run", named, "--workers", 0, env=os.environ | ASCII)
    assert refused.returncode == 2
    assert b"PYTHONUTF8=1" in refused.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_study_in_a_folder_whose_name_is_no_text_stores_its_messages(study):
    path = write({"extends": "../study.toml", "axes": {"echo.text": ["a", 1]}}, name="caf\udce9/study.toml")
    assert sweep.run(path, "out", workers=0).statuses == {"optimal": 1, "invalid": 1}


def test_no_command_prints_a_control_character_of_a_study(study, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("warnings.showwarning", None)
    write({"extends": "study.toml", HOSTILE: 1}, name="wrong.toml")
    lines = [f"plan {study}", f"run {study} --workers 0 --out out", "plan wrong.toml", f"slurm {study}", "status out"]
    lines += [f"show out --view cases --format {form}" for form in ("table", "csv", "json")]
    for line in [*lines, f"show out --by {HOSTILE}", f"solve {study} --set echo.text={HOSTILE} --format csv"]:
        monkeypatch.setattr(sys, "argv", ["sweep", *line.split(" ")])
        with pytest.raises(SystemExit):
            main()
        printed = "".join(capsys.readouterr())
        assert printed
        assert not {"\x1b", "\x07", "\x9b"} & set(printed), line
