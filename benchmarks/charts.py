"""What a chart's derivatives take, in calls' time, beside the 1 + s + s (s + 1) / 2 that are counted."""

import jax
import jax.numpy as jnp
import numpy as np

from .common import FIELD, SUITE, Request, problem, spectrum, table, warm_seconds

SPECTRA = {"spectrum_2e3": 2000, "spectrum_1e5": 10**5, "spectrum_1e6": 10**6}
LONG = ("gw150914", "black_hole")  # programs whose second derivatives take minutes to compile
BATCH_BYTES = 2**24  # of charts in one timed call: enough to hide the cost of dispatching it


def distinct_derivatives(alpha, theta):
    """The value, the Jacobian and the Hessian's distinct pairs, by forward mode twice."""
    axes = jnp.eye(len(theta))

    def slope(point, direction):
        return jax.jvp(alpha, (point,), (direction,))[1]

    def bend(first, second):
        return jax.jvp(lambda point: slope(point, first), (theta,), (second,))[1]

    first, second = np.triu_indices(len(theta))
    return alpha(theta), jax.vmap(slope, (None, 0))(theta, axes), jax.vmap(bend)(axes[first], axes[second])


def neighbouring_slopes(alpha, theta):
    """The s + 2 half Jacobians whose differences give the Hessian of a long program."""
    size = len(theta)
    axes = jnp.eye(size)[(np.arange(size + 2)[:, None] + np.arange(size // 2 + 1)) % size]

    def slopes(point, directions):
        return jax.vmap(lambda along: jax.jvp(alpha, (point,), (along,)), out_axes=(None, 0))(directions)

    return jax.lax.map(lambda row: slopes(*row), (theta * (1 + 1e-4 * jnp.eye(size + 2, size)), axes))


def row(name: str):
    if name in SPECTRA:
        lines = spectrum(SPECTRA[name], 8)
        alpha, points = lines.alpha, lines.base()
    else:
        case = problem(name)
        alpha, points = case.alpha, case.reference.pool
    size, output = points.shape[1], jax.eval_shape(alpha, points[0])
    counted = 1 + size + size * (size + 1) // 2
    points = points[: max(BATCH_BYTES // (counted * output.size * output.dtype.itemsize), 1)]

    def seconds(function):
        compiled = jax.jit(jax.vmap(lambda theta: function(alpha, theta)))
        return warm_seconds(lambda: compiled(points), 5) / len(points)

    call = seconds(lambda alpha, theta: alpha(theta))
    jacobian = seconds(lambda alpha, theta: jax.jacfwd(alpha)(theta))
    nested = np.nan if name in LONG else seconds(distinct_derivatives)
    costs = np.array([jacobian, nested, seconds(neighbouring_slopes)]) / call
    return name, output.size, size, 1e6 * call, costs[0], counted, *costs[1:]


def main(request: Request):
    (names,) = request.select((*SUITE, *FIELD, "black_hole", *SPECTRA))
    header = ["model", "d", "s", "a call, microseconds", "a Jacobian, measured", "a chart, counted"]
    header += ["measured, forward twice", "measured, half Jacobians"]
    table("Derivatives in calls' time, all vectorised over points", header, map(row, names))
