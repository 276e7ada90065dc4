"""Compiling: once, never in the loop, and not for what does not control."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=100,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("arguments", [["--help"], ["check", "measured_pendulum"]])
def test_help_and_check_do_not_load_the_compiler(arguments):
    python(f"""
        import sys
        from robust_ampc_ros.cli.main import app
        app({arguments}, standalone_mode=False)
        assert "numba" not in sys.modules
    """)


@pytest.mark.slow
def test_a_second_start_compiles_nothing_at_any_time():
    done = python("""
        import numpy as np
        from numba.core import event
        from robust_ampc_ros import Controller, load_problem

        with event.install_recorder("numba:compile") as recorder:
            for name in ("pendulum", "measured_pendulum"):
                controller = Controller(problem := load_problem(name))
                y, u = problem.equilibrium_state[list(problem.sensors)], problem.equilibrium_input
                for _ in range(20):
                    controller.filter(y, u, applied=u)
                    controller.observe(y, u, y, follows=True)
                controller.set_trajectory([0, 1], np.zeros((2, 2)))
                controller.explore(y + 0.1)
                Controller(problem, controller.envelope.copy()).step(y)
        assert not recorder.buffer
    """)
    assert "Compiling" not in done.stderr


@pytest.mark.slow
def test_a_kernel_is_compiled_anew_when_one_that_it_calls_has_changed(tmp_path):
    (folder := tmp_path / "robust_ampc_ros_trial").mkdir()
    head = "from robust_ampc_ros.kernels import kernel\n"
    body = "@kernel\ndef {}(x: float) -> float:\n    return {}\n"
    (folder / "outer.py").write_text(
        head + "from .inner import part\n" + body.format("whole", "part(x)")
    )
    code = """
        from robust_ampc_ros_trial import outer
        from robust_ampc_ros.kernels import compile_kernels
        compile_kernels()
        print(outer.whole(1.0))
    """
    path = f"{tmp_path}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"
    for factor in (2, 30):
        (folder / "inner.py").write_text(head + body.format("part", f"{factor} * x"))
        done = python(code, PYTHONPATH=path)
        assert (float(done.stdout), done.stderr.count("Compiling")) == (factor, 1)
    for pattern, size in [("inner.*.nbi", 0), ("outer.*.nbc", 100)]:  # and when a cache is cut
        for file in Path(os.environ.get("NUMBA_CACHE_DIR", tmp_path)).rglob(pattern):
            file.write_bytes(file.read_bytes()[:size])
        done = python(code, PYTHONPATH=path)
        assert (float(done.stdout), done.stderr.count("Compiling")) == (30, 1)


@pytest.mark.slow
def test_the_kernels_give_the_same_input_where_numba_is_switched_off():
    code = """
        from benchmarks.gallery import learned_controller
        from robust_ampc_ros import load_problem
        controller = learned_controller(load_problem("paper"), 100)
        controller.update_terminal_set()
        step = controller.step([-1, 2])
        assert step.certified
        print(step.input[0])
    """
    plain, compiled = (float(python(code, NUMBA_DISABLE_JIT=flag).stdout) for flag in "10")
    assert plain == pytest.approx(compiled, abs=1e-9)


HOLDING = """
import copy, gc, itertools, math
from typing import NamedTuple
import numpy as np
import pytest
from robust_ampc_ros.kernels import Held, OutVector, compile_kernels, greater, leaf, lesser

class Term(NamedTuple):
    is_on: bool
    values: OutVector
    factor: float

class Other(NamedTuple):
    count: int

@leaf
def total(terms: Held[list[Term]], more: Held[Other]) -> float:
    result = float(more.value.count)
    for term in terms.value:
        for value in term.values:
            result += term.is_on * term.factor * value
    return result

@leaf
def both(a: float, b: float) -> tuple[float, float]:
    return lesser(a, b), greater(a, b)

def check():
    early, plain = Held(Other(7)), both
    compile_kernels()
    terms = Held([Term(size != 2, np.ones(size), 10.0**size) for size in range(4)], Term)
    twin = copy.deepcopy(terms)
    terms.value[1].values[0] = 2
    assert (total(terms, early), total(Held([], Term), early)) == (3027, 7)
    del terms
    gc.collect()
    litter = [np.full(size, np.nan) for size in range(4) for _ in range(100)]
    assert total(twin, early) == 3017
    for wrong in (twin, Other(7), None, 1):
        with pytest.raises(TypeError):
            total(twin, wrong)
    for a, b in itertools.product([-math.inf, 1.0, 2.0, math.nan], repeat=2):
        np.testing.assert_equal([both(a, b), plain(a, b)], [(np.fmin(a, b), np.fmax(a, b))] * 2)
"""


@pytest.mark.slow
def test_a_kernel_sees_held_arrays_as_they_are_and_takes_no_other_kind(tmp_path):
    (tmp_path / "robust_ampc_ros_trial.py").write_text(HOLDING)
    path = f"{tmp_path}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"
    code = "import robust_ampc_ros_trial as trial; trial.check(); print('held')"
    assert python(code, PYTHONPATH=path).stdout == "held\n"
    # The cache must not need those kinds again: a later version may have renamed them.
    python("import robust_ampc_ros as r; r.Controller(r.load_problem('paper')).step([0, 0])")
