"""Faults that depend on values: bits under a trace, errors and warnings in a plain call."""

import enum
import os
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .trees import float_dtype, is_traced

FLOAT64_CURE = 'Turn on float64 with jax.config.update("jax_enable_x64", True) before making any array'


class PosteriorWarning(UserWarning):
    """A result came out, but should not be trusted. The message says why, and what to do."""


class Fault(enum.IntFlag):
    """Saved files hold these numbers, so a member never changes its value."""

    BAD_DATA = 1 << 0
    BAD_SIGMA = 1 << 1
    BAD_COV = 1 << 2
    BAD_BOUNDS = 1 << 3
    INIT_OUTSIDE = 1 << 4
    INIT_NOT_FINITE = 1 << 5
    BASE_OUTSIDE = 1 << 6
    BASE_NOT_FINITE = 1 << 7
    NO_WEIGHT = 1 << 8
    BAD_COUNTS = 1 << 9
    NO_DERIVATIVES = 1 << 10
    LARGE_ERROR = 1 << 12
    LOW_ESS = 1 << 13
    HEAVY_TAIL = 1 << 14
    FOREIGN_BASE = 1 << 15
    NOT_CONVERGED = 1 << 16
    ROUNDING = 1 << 17
    UNDEFINED_REGION = 1 << 18
    NOT_SPREAD = 1 << 19
    IMPROPER = 1 << 20
    UNREACHED = 1 << 21
    SEARCH_UNFINISHED = 1 << 22
    SPIKE = 1 << 23
    MODE_MISSED = 1 << 24
    CAPPED = 1 << 25


FATAL = (1 << 12) - 1

_MESSAGES = {
    Fault.BAD_DATA: "`data` holds NaN or infinity. Repair those points, or leave them out with `exclude=`.",
    Fault.BAD_SIGMA: "`sigma` must be positive and finite. To leave points out, use `exclude=`.",
    Fault.BAD_COV: "`cov` must be symmetric and positive definite. Check its entries, or add a little to "
    "its diagonal.",
    Fault.BAD_BOUNDS: "`bounds` must be (lower, upper) with every lower entry below its upper one, not one "
    "pair a parameter. Swap reversed entries; equal ones fix a parameter, unless they are traced.",
    Fault.INIT_OUTSIDE: "`init` is NaN or lies outside `bounds`. Move it inside, or widen the bounds.",
    Fault.INIT_NOT_FINITE: "The density is not finite at `init`. Start where `alpha` and `log_prior` are "
    "finite and `sigma` is positive. A QuantilePrior that couples parameters needs its `cdf`.",
    Fault.BASE_OUTSIDE: "`base` has points that are NaN or lie outside `bounds`. Check the order of its "
    "columns and that it is in the model's own (constrained) coordinates, or drop those points.",
    Fault.BASE_NOT_FINITE: "`base` has points where `alpha` or `log_prior` is not finite, or `sigma` is not "
    "positive, so they are not draws from this target. Drop them, or check the order of the columns.",
    Fault.NO_WEIGHT: "No sample has a finite weight. Check that `alpha`, `sigma` and `log_prior` are finite "
    "near the base, and that bounds or a prior make the posterior proper.",
    Fault.BAD_COUNTS: "Counts in `data` must be whole numbers, zero or more, and at most any `trials`. Pass "
    "counts, not rates.",
    Fault.NO_DERIVATIVES: "The derivatives of `alpha` are not finite at the base points. Look for a sqrt, "
    'power or `where` at zero, or pass derivatives="differences" to Target.',
    Fault.LARGE_ERROR: "The approximation of `alpha` is too coarse (see `diagnostics.error`). With "
    "Projection, lower `epsilon`, or use Atlas. With `Tangents`, give more points, or second derivatives. "
    "After `draw`, check that the model is still that of the run, or call `sample` again.",
    Fault.LOW_ESS: "The weights are uneven, so few samples count (see `diagnostics.ess`). With Projection, "
    "lower `epsilon`. Otherwise write the model in parameters that the data measure more directly, or use "
    "MCMC.",
    Fault.HEAVY_TAIL: "A few samples carry much of the weight (see `diagnostics.pareto_k`), so part of the "
    "posterior is barely reached. Set finite bounds, or give the prior lighter tails.",
    Fault.FOREIGN_BASE: "`base` does not look like draws from this target: most of its points lie far below "
    "the peak. Check for swapped columns, unconstrained coordinates, burn-in, and other data or `sigma`.",
    Fault.NOT_CONVERGED: "The base chains disagree (see `r_hat`): they have not mixed, or sit in separate "
    "modes. Raise `warmup` and `thin` in run_chain, or use Atlas, which needs the chains only to cover the "
    "posterior.",
    Fault.ROUNDING: "Rounding is not small beside the posterior's width or the noise. "
    f"{FLOAT64_CURE}, if it is off, and subtract large offsets from parameters and data.",
    Fault.UNDEFINED_REGION: "`alpha` is not finite at some samples, which its approximation cannot know. "
    "Use Atlas(exact=True), or bounds that leave the region out.",
    Fault.NOT_SPREAD: "Most samples are copies of base points, because steps left the bounds or the metric "
    "is singular. Lower `epsilon`, set finite bounds, or use Atlas.",
    Fault.UNREACHED: "The posterior goes on beyond where the samples reach. Narrow the prior, or give "
    "`upsample` a base that covers it.",
    Fault.SEARCH_UNFINISHED: "The search had to stop while it was still finding new peaks, so mass may be "
    "missing. Narrow the prior, or leave out `num_starts` if you set it.",
    Fault.SPIKE: "A few samples hold over 2% of the weight, so the proposal has missed part of the "
    "posterior. Write the model in parameters that the data measure more directly, or use MCMC.",
    Fault.MODE_MISSED: "The chains seldom reach a mode that holds real mass, so the modes' shares are "
    "wrong. Use `sample` with the default method, which weighs each mode.",
    Fault.CAPPED: "A cap ended the run before its checks passed. Raise `max_evaluations`, and any of "
    "`extra_charts`, `extra_calls`, `audit_calls` and `rounds` that you set. With `checkpoint`, the run "
    "carries on.",
    Fault.IMPROPER: "The density does not fall off along some unbounded direction, so the posterior seems "
    "improper. Give `bounds` or a `log_prior` for the parameters that the data leave free.",
}


def flag(fault: Fault, condition: Any) -> jax.Array:
    return jnp.int32(condition) * np.int32(fault)


def is_fatal(status: jax.Array) -> jax.Array:
    return status & FATAL != 0


def reasons(status: Any) -> tuple[str, ...]:
    """The faults in words; for a batch, those of any member. A fatal one hides its consequences."""
    bits = int(np.bitwise_or.reduce(np.ravel(status)))
    if np.ndim(status) == 0 and bits & FATAL:
        bits &= -bits | Fault.ROUNDING.value
    return tuple(message for fault, message in _MESSAGES.items() if bits & fault)


def raise_if_fatal(status: jax.Array, detail: str = "") -> None:
    if not is_traced(status) and int(status) & FATAL:
        raise ValueError(" ".join([*reasons(status), detail]).strip())


def announce(status: jax.Array) -> None:
    """Raises or warns, unless under a trace."""
    raise_if_fatal(status)
    if not is_traced(status) and int(status):
        hint = float_dtype() == jnp.float32 and not int(status) & Fault.ROUNDING
        warn(
            " ".join(reasons(status))
            + hint * f" This ran in float32, which may be the cause. {FLOAT64_CURE}."
        )


def warn(message: str) -> None:
    """Warns at the caller's line, so that Python's once-a-line filter tells their calls apart."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PosteriorWarning, stacklevel=level)
