import sys
import warnings

import pytest

import bayes_dcssl as dc
from bayes_dcssl import cli


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(*arguments):
        shown = warnings.catch_warnings(action="always", category=dc.DataWarning)
        monkeypatch.setattr(sys, "argv", ["bayes-dcssl", *arguments])
        with shown, pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    assert run("simulate", "--seed", "3", "--out", "c.csv") == (0, "", "")
    return run
