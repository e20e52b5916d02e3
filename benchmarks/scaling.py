"""Time and memory as the data, the base and the number of samples grow."""

import json
import resource
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import tangentjax as tj
from tangentjax._target.derivatives import expand_forward

from .common import in_fresh_process, laplace_base, spectrum, table, timed, warm_seconds

KEY = jax.random.key(0)


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `getrusage` starts from the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def overhead(length: int):
    target, centre, root = spectrum(length, 8)
    base = laplace_base(centre, root)
    report = tj.upsample(KEY, target, base).diagnostics
    whole = timed(tj.upsample, KEY, target, base)[1]

    def each(function):
        """Seconds for one point. The results are written out, and nothing is done with them."""
        compiled = jax.jit(function)
        return (
            warm_seconds(lambda: [compiled(target._alpha, x).block_until_ready().shape for x in base[:5]]) / 5
        )

    call = each(lambda alpha, x: alpha(x))
    distinct = each(lambda alpha, x: expand_forward(alpha, x, jnp.asarray(root), 2))
    plain = each(lambda alpha, x: jax.jacfwd(jax.jacfwd(alpha))(x))
    charts = int(report.hessian_calls)
    bare = charts * min(distinct, plain) + (int(report.alpha_calls) - charts) * call
    return length, charts, 1e3 * call, 1e3 * distinct, 1e3 * plain, bare, whole, whole / bare


def measure(length: int, count: int, num_samples: int) -> list[float]:
    """Warm seconds for the whole call and for 100,000 more samples, and the process's peak memory."""
    target, centre, root = spectrum(length, 8)
    base, method = laplace_base(centre, root, count), tj.Atlas(max_base=count)
    tj.upsample(KEY, target, base, num_samples, method=method)
    posterior, seconds = timed(tj.upsample, KEY, target, base, num_samples, method=method)
    return [
        seconds,
        warm_seconds(lambda: posterior.draw(KEY)),
        peak_gigabytes(),
        int(posterior.diagnostics.hessian_calls),
        bool(posterior.diagnostics.ok),
    ]


def stream() -> list[list[float]]:
    target, centre, root = spectrum(100, 2)
    posterior = tj.upsample(KEY, target, laplace_base(centre, root))
    runs = (
        (count, timed(posterior.stream_histogram, KEY, count, [0, 1])[1]) for count in (10**6, 10**7, 10**8)
    )
    return [[count, seconds, peak_gigabytes()] for count, seconds in runs]


def main(*sections):
    if not sections or "overhead" in sections:
        header = ["d", "charts", "a call, ms", "distinct derivatives, ms", "jacfwd(jacfwd), ms"]
        table(
            "Against the bare cost, s = 8",
            [*header, "bare cost, s", "upsample, s", "ratio"],
            map(overhead, (10**5, 10**6)),
        )
    if not sections or "sizes" in sections:
        sizes = [(10**power, 200, 10**5) for power in (2, 4, 5, 6)] + [
            (10**4, 2000, 10**5),
            (10**4, 200, 10**6),
        ]
        header = ["d", "n", "samples", "upsample, s", "100,000 more, s", "peak memory, GB", "charts", "ok"]
        rows = ((*size, *in_fresh_process("scaling", *size)) for size in sizes)
        table("s = 8", header, rows)
    if not sections or "stream" in sections:
        header = ["samples", "seconds", "peak memory so far, GB"]
        table("Streaming into a histogram, s = 2", header, in_fresh_process("scaling"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*map(int, sys.argv[1:])) if sys.argv[1:] else stream()))
