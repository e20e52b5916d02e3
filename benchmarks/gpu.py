"""The same fits on the CPU and on a GPU, as the data grow. It needs nothing beyond the package's core."""

import json
import os
import subprocess
import sys

import jax
import numpy as np

import tangentjax as tj

from .common import Request, spectrum, table, timed

LENGTHS = ("1e3", "1e4", "1e5", "1e6", "1e7")
SIZE, SIGNAL = 4, 300.0  # so strong that Laplace's approximation is exact to well within the limits
WORST_MOMENT, WORST_EVIDENCE = 0.05, 0.05  # in deviations, and in nats
LONG, BUDGET = 10**6, 1000  # from that length on, a CPU could not finish the default search in time
SECONDS = 220  # for each side, so that both end within eight minutes


def fit(length: int) -> dict:
    lines = spectrum(length, SIZE, SIGNAL)
    target, budget = lines.target(), BUDGET if length >= LONG else None
    guess, spread = lines.centre + 3 * lines.root.sum(1), np.linalg.norm(lines.root, axis=1)
    (_, first), (posterior, seconds) = (
        timed(tj.sample, key, target, guess, max_evaluations=budget)
        for key in jax.random.split(jax.random.key(0))
    )
    log_evidence = target.log_density(lines.centre) + np.log(np.sqrt(2 * np.pi) * np.diag(lines.root)).sum()
    moments = np.abs([(posterior.mean() - lines.centre) / spread, posterior.std() / spread - 1]).max()
    right = moments < WORST_MOMENT and abs(posterior.log_evidence - log_evidence) < WORST_EVIDENCE
    report = posterior.diagnostics
    return {
        "first": first,
        "warm": seconds,
        "evaluations": int(report.evaluations),
        "right": bool(right and report.ok),
    }


def side(platform: str, lengths: list[str]) -> list[dict]:
    """The fits that end in time, in a process of their own."""
    command = [sys.executable, "-m", "benchmarks.gpu", *lengths]
    environment = os.environ | {"JAX_PLATFORMS": platform, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        output = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, timeout=SECONDS, check=True
        ).stdout
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
    return [json.loads(line) for line in output.splitlines()]


def main(request: Request):
    (lengths,) = request.select(LENGTHS)
    has_gpu = jax.default_backend() != "cpu"
    on_cpu, on_gpu = side("cpu", lengths), side("", lengths) if has_gpu else []
    missing = {"first": np.nan, "warm": np.nan, "evaluations": np.nan, "right": "-"}
    padded = ([*rows, *[missing] * (len(lengths) - len(rows))] for rows in (on_cpu, on_gpu))
    rows = [
        (float(length), *cpu.values(), *gpu.values(), cpu["warm"] / gpu["warm"])
        for length, cpu, gpu in zip(lengths, *padded, strict=True)
    ]
    columns = ("first call, s", "warm, s", "evaluations", "right and ok")
    header = ["d", *(f"{name}: {column}" for name in ("CPU", "GPU") for column in columns), "times faster"]
    table(f"Two spectral lines, s = {SIZE}" + ", with no GPU found" * (not has_gpu), header, rows)
    if not all(row["right"] for row in on_cpu + on_gpu):
        sys.exit("A fit was wrong or flagged.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for length in sys.argv[1:]:
        print(json.dumps(fit(int(float(length)))), flush=True)
