"""The commands lose no file, read alike, and work under Windows' conventions."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer
import xlwt

import bayes_dcssl as dc
from bayes_dcssl import cli
from tests.cli.test_commands import FIT
from tests.data.exports import patients

PREDICT = "predict", "fit/fit.dcssl", "c.csv", "--times", "1"
EVALUATE = "evaluate", *FIT[1:-2], "--fit", "fit/fit.dcssl"
DATED = (
    *("--outcome", "onset", "--window", "first,last", "--labeled", "reviewed"),
    *("--origin", "born", "--formula", "x", "--out", "fit"),
)


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def command(*arguments, **environment):
    code = "from bayes_dcssl.cli import main; main()"
    root = str(Path(dc.__file__).parents[1])
    return subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | {"PYTHONPATH": root} | environment,
        capture_output=True,
    )


@pytest.mark.parametrize(
    ("arguments", "whole"),
    [
        ((*PREDICT, "--out", "risks.csv"), 0),
        ((*FIT, "--r", "1", "--out", "fit"), 3),
        (("choose", *FIT[1:], "--n", "20", "--out", "wave"), 2),
        ((*EVALUATE, "--times", "1", "--out", "judged"), 4),
    ],
)
def test_a_full_disk_changes_nothing(run, tmp_path, monkeypatch, arguments, whole):
    assert run(*FIT, "--out", "fit")[0] == 0
    Path("risks.csv").write_text("good")
    before, written = contents(tmp_path), []

    def fsync(file):
        if len(written) == whole:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(file)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        status, _, err = run(*arguments)
    assert (status, "No space" in err, contents(tmp_path)) == (1, True, before)
    assert run(*arguments)[0] == 0


def test_no_output_replaces_an_input(run, tmp_path):
    assert run(*FIT, "--out", "fit")[0] == 0
    Path("link.csv").symlink_to("c.csv")
    Path("table.csv").write_bytes(Path("c.csv").read_bytes())
    before = contents(tmp_path)
    for arguments in [
        (*PREDICT, "--out", "fit/../c.csv"),
        (*PREDICT, "--out", "link.csv"),
        ("fit", "table.csv", *FIT[2:], "--out", "."),
    ]:
        status, _, err = run(*arguments)
        assert (status, "is an input" in err, contents(tmp_path)) == (1, True, before)


def test_a_second_run_leaves_nothing_of_the_first(run):
    assert run(*FIT, "--check", "--out", "fit")[0] == 0
    assert run(*EVALUATE, "--times", "0.5,1", "--out", "fit")[0] == 0
    Path("fit/roc-final.png").write_text("the user's own")
    Path("fit/summary.csv").chmod(0o600)
    for folder in ("fit", "fresh"):
        assert run(*EVALUATE, "--times", "1", "--out", folder)[0] == 0
    for folder in ("fit", "fresh"):
        assert run(*FIT[:-1], "1", "--method", "npmle", "--out", folder)[0] == 0
    assert contents("fit").keys() == {*contents("fresh"), Path("roc-final.png")}
    assert Path("fit/summary.csv").stat().st_mode & 0o777 == 0o600


def test_every_command_has_the_same_reading_options():
    shared = {
        "id",
        "encoding",
        "decimal",
        "sheet",
        "catalog",
        "origin",
        "date-format",
        "placeholder",
    }
    commands = typer.main.get_command(cli.app).commands
    for name in ("fit", "predict", "evaluate", "choose"):
        assert shared <= {flag[2:] for each in commands[name].params for flag in each.opts}


def test_predict_reads_dates_and_ids_as_it_is_told(run):
    patients().to_csv("dated.csv")
    assert run("fit", "dated.csv", *DATED, "--placeholder", "born=")[::2] == (0, "")
    ids = ["-9223372036854775807", "100.10", "=1+1"]
    new = pd.DataFrame({"mrn": ids, "x": 0, "dob": "08/03/1950", "first": "01/02/2005"})
    new.to_csv("new.csv")
    predict = "predict", "fit/fit.dcssl", "new.csv", "--within", "5", "--event-free-at", "first"
    predict += "--id", "mrn", "--origin", "dob"
    assert "--date-format" in run(*predict)[2]
    status, out, err = run(*predict, "--date-format", "%d/%m/%Y")
    assert (status, err) == (0, "")
    risks = pd.read_csv(io.StringIO(out), dtype={"mrn": str})
    assert list(risks["mrn"]) == [*ids[:2], "'=1+1"]
    iso = new.assign(born="1950-03-08", first="2005-02-01")
    expected = dc.load("fit/fit.dcssl").predict_risk(iso, within=5, event_free_at="first")
    assert list(risks["risk"]) == pytest.approx(list(expected["risk"]))
    assert run(*predict, "--date-format", "dob=%d/%m/%Y,first=%d/%m/%Y")[1] == out
    declared = "--date-format", "%d/%m/%Y", "--placeholder", "first=01/02/2005"
    assert "'first' is blank" in run(*predict, *declared)[2]


def test_a_narrow_encoding_and_a_damaged_sheet_spoil_no_output(run):
    frame = pd.read_csv("c.csv")
    frame.assign(band=frame["z1"].gt(0).map({True: "≥50", False: "<50"})).to_csv("c.csv")
    fitted = command(
        *FIT[:-1], "band", "--method", "npmle", "--out", "fit", PYTHONIOENCODING="cp1252"
    )
    assert (fitted.returncode, fitted.stderr) == (0, b"")
    assert "≥50" in Path("fit/summary.csv").read_text("utf-8")
    sheet = (book := xlwt.Workbook()).add_sheet("one")
    for i, cell in enumerate(["band", "≥50"]):
        sheet.write(i, 0, cell)
    book.save("new.xls")
    Path("new.xls").write_bytes(Path("new.xls").read_bytes() + b"\r\n")
    predict = "predict", "fit/fit.dcssl", "new.xls", "--times", "1", "--id", "band"
    predicted = command(*predict, PYTHONIOENCODING="cp1252")
    assert b"file size" in predicted.stderr
    assert list(pd.read_csv(io.BytesIO(predicted.stdout))["band"]) == ["≥50"]


def test_a_formula_is_not_expanded_as_a_path(run, monkeypatch):
    asked = {}
    with monkeypatch.context() as patch:
        patch.setattr(typer.core.TyperGroup, "main", lambda _, **options: asked.update(options))
        cli.main()
    assert asked["windows_expand_args"] is False
