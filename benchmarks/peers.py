"""ampyc and do-mpc, set up on one of our problems. Both work about the equilibrium."""

import contextlib
import io
import multiprocessing
import warnings
from types import SimpleNamespace

import numpy as np

from robust_ampc_ros.problem.system import System


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def _ampyc_system(problem, terminal):
    """The disturbance set is the box around the bounds on d that our terminal set uses."""
    from ampyc.utils import Polytope

    def moved(limits, centre):
        return Polytope(limits.H, limits.h - limits.H @ centre)

    n, (lower, upper) = len(problem.states), terminal.bounds.image(problem.directions)
    return SimpleNamespace(
        n=n,
        m=len(problem.inputs),
        A=problem.A,
        B=problem.B,
        X=moved(problem.state_limits, problem.equilibrium_state),
        U=moved(problem.input_limits, problem.equilibrium_input),
        W=Polytope(np.vstack([np.eye(n), -np.eye(n)]), np.append(upper, -lower)),
    )


def ampyc_step(problem, terminal, kind):
    """Return x -> whether it found an input, for one of ampyc's two linear robust MPCs."""
    with quiet():
        from ampyc import controllers

        settings = SimpleNamespace(N=problem.horizon, Q=problem.Q, R=problem.R)
        controller = getattr(controllers, kind)(_ampyc_system(problem, terminal), settings)
    return lambda x: controller.solve(x - problem.equilibrium_state)[-1] is None


def ampyc_manages(problem, terminal, kind, seconds=60):
    """Can ampyc set this problem up in that time, and then control it at the equilibrium?"""

    def attempt():
        with contextlib.suppress(Exception), quiet():
            if ampyc_step(problem, terminal, kind)(problem.equilibrium_state):
                return
        raise SystemExit(1)

    process = multiprocessing.get_context("fork").Process(target=attempt)
    process.start()
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode == 0


def ampyc_invariant_set(problem, terminal):
    """Return a function that computes ampyc's maximal robust invariant set under our gain."""
    with quiet():
        from ampyc.utils import Polytope, compute_mrpi

    plant, K = _ampyc_system(problem, terminal), System(problem).K
    limits = Polytope(np.vstack([plant.X.A, plant.U.A @ K]), np.append(plant.X.b, plant.U.b))
    return lambda: compute_mrpi(limits, plant.A + plant.B @ K, plant.W)


@quiet()
def do_mpc_step(problem):
    """Return x -> whether it found an input, for do-mpc's nominal MPC with IPOPT."""
    import do_mpc

    n, m = problem.B.shape
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u", (m, 1))
    model.set_rhs("x", problem.A @ x + problem.B @ u)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = problem.horizon, problem.dt
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.supress_ipopt_output()
    x, u = model.x["x"], model.u["u"]
    mpc.set_objective(
        lterm=x.T @ problem.Q @ x + u.T @ problem.R @ u, mterm=x.T @ System(problem).P @ x
    )
    mpc.set_rterm(u=0)
    for kind, limits, centre in (
        ("x", problem.state_limits, problem.equilibrium_state),
        ("u", problem.input_limits, problem.equilibrium_input),
    ):
        mpc.bounds["lower", f"_{kind}", kind] = limits.bounding_box.lower - centre
        mpc.bounds["upper", f"_{kind}", kind] = limits.bounding_box.upper - centre
    mpc.setup()
    mpc.set_initial_guess()

    def step(state):
        mpc.make_step((state - problem.equilibrium_state)[:, None])
        return mpc.solver_stats["success"]

    return step
