"""Time and memory as the data, the base and the number of samples grow."""

import json
import resource
import sys
from pathlib import Path

import jax

import tangentjax as tj

from .charts import distinct_derivatives
from .common import Request, in_fresh_process, spectrum, table, timed, warm_seconds

KEY = jax.random.key(0)


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `getrusage` starts from the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def overhead(length: int):
    lines = spectrum(length, 8)
    target, base = lines.target(), lines.base()
    report = tj.upsample(KEY, target, base).diagnostics
    whole = timed(tj.upsample, KEY, target, base)[1]

    def each(function):
        """Seconds for one point. The results are written out, and nothing is done with them."""
        compiled = jax.jit(function)
        return warm_seconds(lambda: [timed(compiled, lines.alpha, x)[1] for x in base[:5]]) / 5

    call = each(lambda alpha, x: alpha(x))
    distinct = each(distinct_derivatives)
    plain = each(lambda alpha, x: jax.jacfwd(jax.jacfwd(alpha))(x))
    charts, jacobians = int(report.hessian_calls), int(report.jacobian_calls)
    bare = (
        charts * min(distinct, plain)
        + (jacobians - charts) * each(lambda alpha, x: jax.jacfwd(alpha)(x))
        + (int(report.alpha_calls) - jacobians) * call
    )
    return length, charts, 1e3 * call, 1e3 * distinct, 1e3 * plain, bare, whole, whole / bare


def measure(length: int, count: int, num_samples: int) -> list[float]:
    """Warm seconds for the whole call and for 100,000 more samples, and the process's peak memory."""
    lines = spectrum(length, 8)
    target, base, method = lines.target(), lines.base(count), tj.Atlas(max_base=count)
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
    lines = spectrum(100, 2)
    posterior = tj.upsample(KEY, lines.target(), lines.base())
    runs = (
        (count, timed(posterior.stream_histogram, KEY, count, [0, 1])[1]) for count in (10**6, 10**7, 10**8)
    )
    return [[count, seconds, peak_gigabytes()] for count, seconds in runs]


def main(request: Request):
    sections, powers = request.select(("overhead", "sizes", "stream"), ("1e2", "1e4", "1e5", "1e6"))
    lengths = [int(float(power)) for power in powers]
    if "overhead" in sections:
        header = ["d", "charts", "a call, ms", "distinct derivatives, ms", "jacfwd(jacfwd), ms"]
        table(
            "Against the bare cost, s = 8",
            [*header, "bare cost, s", "upsample, s", "ratio"],
            (overhead(length) for length in lengths if length >= 10**5),
        )
    if "sizes" in sections:
        sizes = [(length, 200, 10**5) for length in lengths]
        sizes += [(10**4, 2000, 10**5), (10**4, 200, 10**6)] * (10**4 in lengths)
        header = ["d", "n", "samples", "upsample, s", "100,000 more, s", "peak memory, GB", "charts", "ok"]
        rows = ((*size, *in_fresh_process("scaling", *size)) for size in sizes)
        table("s = 8", header, rows)
    if "stream" in sections:
        header = ["samples", "seconds", "peak memory so far, GB"]
        table("Streaming into a histogram, s = 2", header, in_fresh_process("scaling"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*map(int, sys.argv[1:])) if sys.argv[1:] else stream()))
