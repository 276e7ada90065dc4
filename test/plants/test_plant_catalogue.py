import sys

import numpy as np
import pytest

from robust_ampc_ros.errors import BadInput
from robust_ampc_ros.plants.catalogue import find_plant
from robust_ampc_ros.problem.loading import load_problem, parse_problem

SOURCE = """
def doubles(x, u):
    x *= 2
    return list(x)
def divides(x, u):
    return 1 / 0
def forgets(x, u):
    pass
def short(x, u):
    return [1]
def diverges(x, u):
    return [1, float("nan")]
"""


@pytest.fixture(autouse=True)
def own_module(tmp_path, monkeypatch):
    (tmp_path / "own_rig.py").write_text(SOURCE)
    (tmp_path / "broken_rig.py").write_text("def step(:")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own_rig", None)


@pytest.mark.parametrize("spec", ["own_rig:doubles", "./own_rig.py:doubles"])
def test_own_plant_runs_and_cannot_change_the_callers_state(spec):
    x = np.array([1.0, 2.0])
    assert find_plant(load_problem("paper"), spec)(x, np.zeros(1)).tolist() == [2, 4]
    assert x.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("own_rig", "module:function"),
        ("absent_rig:step", "No module named 'absent_rig'"),
        ("broken_rig:step", "SyntaxError"),
        ("own_rig:double", "Did you mean doubles"),
        ("own_rig:divides", r"ZeroDivisionError.*own_rig.py:6"),
        ("own_rig:forgets", "returned nothing"),
        ("own_rig:short", "needs 2"),
        ("own_rig:diverges", "nan for x2"),
    ],
)
def test_faults_of_an_own_plant_are_bad_input(spec, message):
    with pytest.raises(BadInput, match=message):
        find_plant(load_problem("paper"), spec)(np.zeros(2), np.zeros(1))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pendulm", r"problem:\d+: simulation.plant .* Did you mean pendulum"),
        ("drone", "6 states and 3 inputs, but the file has 2 and 1"),
        ("", "is missing"),
        ("own_rig:doubles", "can only name a shipped plant"),
    ],
)
def test_a_file_names_only_a_shipped_plant_of_its_size(name, message):
    text = load_problem("paper").text.replace("plant: paper", f"plant: {name}")
    with pytest.raises(BadInput, match=message):
        find_plant(parse_problem(text))
    assert "own_rig" not in sys.modules
