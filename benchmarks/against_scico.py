"""Our TV beside SCICO's, to see that the default model races the faster one.

SCICO pins an older JAX, so install it with ``pip install --no-deps scico``.
"""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, LinearSubproblemSolver

import pair_jax as pj
from benchmarks.common import RACE, CtBench, Table, in_turns, race_row
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rre

CLOSE = 0.01  # to the converged image, which is a looser test than our TV's own
MOST_ITERATIONS = 100


def scico_admm(
    bench: CtBench, y: np.ndarray, weight: float, penalty: float, inner: int
) -> Callable[[], ADMM]:
    """Starts ADMM on a whole batch, with our projector and a few conjugate gradients a step."""
    scanner, mask = bench.scanner, bench.masks["block"]
    shape = (len(y), *scanner.geometry.image_shape)
    forward = linop.LinearOperator(
        shape,
        y.shape,
        eval_fn=lambda x: mask * scanner(x),
        adj_fn=lambda y: scanner.adjoint(mask * y),
        output_dtype=np.float32,
        jit=True,
    )
    solver = ADMM(
        f=loss.SquaredL2Loss(jax.numpy.asarray(mask * y), A=forward),
        g_list=[weight * functional.L21Norm(), functional.NonNegativeIndicator()],
        C_list=[linop.FiniteDifference(shape, axes=(1, 2), append=0), linop.Identity(shape)],
        rho_list=[penalty, penalty],
        subproblem_solver=LinearSubproblemSolver({"maxiter": inner, "tol": 0}),
    )

    def restart() -> ADMM:
        solver.x = jax.numpy.zeros(shape)
        solver.z_list, solver.z_list_old = solver.z_init(solver.x)
        solver.u_list = solver.u_init(solver.x)
        return solver

    return restart


def iterations_needed(solver: ADMM, converged: np.ndarray) -> int:
    for count in range(1, MOST_ITERATIONS):
        solver.step()
        if rre(solver.x, converged) < CLOSE:
            return count
    return sys.maxsize


def solve(restart: Callable[[], ADMM], iterations: int) -> jax.Array:
    solver = restart()
    for _ in range(iterations):
        solver.step()
    return solver.x


def tv(run: pj.Run) -> Table:
    """Our TV beside SCICO's ADMM, on the run's test images."""
    bench = CtBench(run)
    x, scanner, mask = bench.images(256), bench.scanner, bench.masks["block"]
    y = bench.sinograms(x)
    start = functools.partial(scico_admm, bench)
    converged, weight = tuned_tv(scanner, {"tuning": (x[:8], y[:8])}, mask)["tuning"]
    tried = {
        (penalty, inner): iterations_needed(start(y[:8], weight, penalty, inner)(), converged)
        for penalty in (10, 30, 100)
        for inner in (3, 8)
    }
    print(f"Iterations, by penalty and inner iterations: {tried}", file=sys.stderr)
    best = min(tried, key=lambda choice: tried[choice] * (choice[1] + 1))
    if tried[best] == sys.maxsize:
        raise SystemExit(f"SCICO did not converge in {MOST_ITERATIONS} iterations.")
    ours = functools.partial(pj.ct.tv, scanner, y, mask, weight=weight)
    rival = functools.partial(solve, start(y, weight, *best), tried[best])
    times, first = in_turns(ours, rival, repeats=3)
    name = f"our TV with its factorisation (RRE {rre(ours(), x):.3f}, {rre(rival(), x):.3f})"
    yield RACE
    yield race_row(name, len(x), times[0], times[1], first[0])
