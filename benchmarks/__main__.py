"""Runs the benchmarks, each in a fresh process, printing tables and saving plots to benchmarks/out."""

import argparse
import importlib
import subprocess
import sys
import warnings

import jax

PARTS = ("paper", "accuracy", "honesty", "timing", "dimensions", "scaling", "peers")


def run_here(part: str, arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if part == "peers":
        jax.config.update("jax_num_cpu_devices", 2)  # so that NUTS can run a chain on each core
    import tangentjax as tj

    from . import common

    warnings.simplefilter("ignore", tj.PosteriorWarning)  # the tables count flagged runs
    common.OUT.mkdir(exist_ok=True)
    print(f"\n## {part}\n\n{common.machine()}", flush=True)
    try:
        importlib.import_module(f"benchmarks.{part}").main(*arguments)
    except common.Unavailable as reason:
        print(f"\nSkipped: {reason}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="one part; all of them if left out")
    parser.add_argument(
        "only", nargs="*", help="problems for `peers`; overhead, sizes or stream for `scaling`"
    )
    options = parser.parse_args()
    if options.part:
        run_here(options.part, options.only)
    else:
        sys.exit(
            max(
                [subprocess.run([sys.executable, "-m", "benchmarks", part]).returncode != 0 for part in PARTS]
            )
        )
