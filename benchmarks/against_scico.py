"""Our TV beside SCICO's, to see that the default model races the faster one.

SCICO pins an older JAX, so install it with ``pip install --no-deps scico``.
"""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np
from common import MASKS, RACE, images, in_turns, parser, print_table, race_row, sinograms
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, LinearSubproblemSolver

import pair_jax as pj
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rre

MASK, SCANNER = MASKS["block"], pj.ct.projector()
CLOSE = 0.01  # to the converged image, which is a looser test than our TV's own
MOST_ITERATIONS = 100


def scico_admm(y: np.ndarray, weight: float, penalty: float, inner: int) -> Callable[[], ADMM]:
    """Starts ADMM on a whole batch, with our projector and a few conjugate gradients a step."""
    shape = (len(y), *SCANNER.geometry.image_shape)
    forward = linop.LinearOperator(
        shape,
        y.shape,
        eval_fn=lambda x: MASK * SCANNER(x),
        adj_fn=lambda y: SCANNER.adjoint(MASK * y),
        output_dtype=np.float32,
        jit=True,
    )
    solver = ADMM(
        f=loss.SquaredL2Loss(jax.numpy.asarray(MASK * y), A=forward),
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


if __name__ == "__main__":
    x = np.resize(images(parser(__doc__).parse_args().data)[1], (256, 52, 52))
    y = sinograms(x)
    converged, weight = tuned_tv(SCANNER, {"tuning": (x[:8], y[:8])}, MASK)["tuning"]
    tried = {
        (penalty, inner): iterations_needed(scico_admm(y[:8], weight, penalty, inner)(), converged)
        for penalty in (10, 30, 100)
        for inner in (3, 8)
    }
    print(f"Iterations, by penalty and inner iterations: {tried}", file=sys.stderr)
    best = min(tried, key=lambda choice: tried[choice] * (choice[1] + 1))
    if tried[best] == sys.maxsize:
        raise SystemExit(f"SCICO did not converge in {MOST_ITERATIONS} iterations.")
    ours = functools.partial(pj.ct.tv, SCANNER, y, MASK, weight=weight)
    rival = functools.partial(solve, scico_admm(y, weight, *best), tried[best])
    times, first = in_turns(ours, rival, repeats=3)
    name = f"our TV with its factorisation (RRE {rre(ours(), x):.3f}, {rre(rival(), x):.3f})"
    print_table(RACE, [race_row(name, len(x), times[0], times[1], first[0])])
