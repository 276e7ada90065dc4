"""Follows docs/tutorial.md as its reader would."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from robust_ampc_ros.cli.main import app

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()


def listing(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    for name, content in re.findall(r"this\s+as `(.+?)`.*?```\w+\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(content)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("spring", None)


def test_the_script_prints_what_the_page_says_and_the_file_covers_it(tmp_path, capsys):
    sys.path.insert(0, str(tmp_path))
    script = runpy.run_path("slopes.py")
    assert capsys.readouterr().out == listing("text")
    assert np.all(script["slopes"] < script["problem"].blocks[0].lipschitz)
    assert float(listing("text").split()[-1]) < script["problem"].process_noise[0]


def test_the_commands_reach_the_setpoint_certified():
    for line in listing("sh").splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    summary = json.loads(Path("spring-run/summary.json").read_text())
    assert (summary["certified_steps"], summary["violations"]) == (summary["steps"], 0)
    assert summary["final_state"] == pytest.approx([0.6, 0], abs=0.02)
