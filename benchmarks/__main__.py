"""Runs a part of the benchmarks, or the headline ones. Tables are printed; files go to benchmarks/out."""

import argparse
import importlib
import subprocess
import sys
import warnings

import jax

PARTS = {
    "field": "four real analyses with wide priors",
    "hard": "ten hard problems, over many seeds",
    "ordinary": "a thousand generated problems, against quadrature",
    "many_models": "the memory of one process that fits 500 models",
    "fifty": "a fit with 50 parameters",
    "programs": "ten NumPyro programs, against NUTS",
    "large": "eight programs of up to 2,519 parameters, against three gradient samplers",
    "population": "simulated kinetics of 320 and 3,200 subjects",
    "bilby_script": "the bilby plug-in, against dynesty",
    "nested": "against nautilus and dynesty",
    "peers": "against NUTS and emcee",
    "budget": "accuracy under max_evaluations, against PyVBMC",
    "dear": "foreign code on 64 workers under small budgets, with a store, and long data",
    "dear_honesty": "whether such runs are ever wrong while ok",
    "planck_like": "cobaya-run with CAMB, checked by true calls",
    "first_call": "the README's example in a fresh process, against NUTS",
    "pool": "a slow BlackBox with one worker and with four",
    "charts": "a chart's measured cost beside the counted one",
    "accuracy": "the small problems, awkward bases and more regressions",
    "honesty": "the verdicts of starved runs",
    "timing": "first and warm calls, cheap models, and many data sets under vmap",
    "scaling": "time and memory as the data and the samples grow",
    "gpu": "the same fits on the CPU and on a GPU, up to ten million data",
    "figure": "the picture of the method in docs/atlas.md",
    "paper": "the paper's examples, and Projection against NumPy",
}
# nautilus with 500 live points is the quicker, except where it stalls. The black holes would take an hour.
HEADLINE = (
    "nested ours nautilus_small k2_24 hd164922 boehm klein Thurber lynx_hare --seeds 1 --cap 300",
    "nested ours nautilus Rat43 MGH09 --seeds 1 --cap 300",
    "nested table",
    "first_call --seeds 1",
)


def run_here(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # or a first call would not be one
    if options.part == "peers":
        jax.config.update("jax_num_cpu_devices", 2)  # so that NUTS can run a chain on each core
    import tangentjax as tj

    from . import common

    warnings.simplefilter("ignore", tj.PosteriorWarning)  # the tables count flagged runs
    common.OUT.mkdir(exist_ok=True)
    print(f"\n## {options.part}\n\n{common.machine()}", flush=True)
    try:
        request = common.Request(tuple(options.names), options.seeds, options.cap, options.first_seed)
        importlib.import_module(f"benchmarks.{options.part}").main(request)
    except common.Unavailable as reason:
        print(f"\nSkipped: {reason}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {part:14}{about}" for part, about in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("part", nargs="?", choices=PARTS, metavar="PART", help="the headline if left out")
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these problems, tables or samplers")
    parser.add_argument("--seeds", type=int, metavar="N", help="in place of the part's own number")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N", help="for seeds that are fresh")
    parser.add_argument("--cap", type=float, metavar="SECONDS", help="for each peer in `nested` or `peers`")
    options = parser.parse_intermixed_args()
    if any(value is not None and (value <= 0 or not options.part) for value in (options.seeds, options.cap)):
        parser.error("--seeds and --cap must be positive, and need a PART")
    if options.part:
        run_here(options)
    else:
        runs = [subprocess.run([sys.executable, "-m", "benchmarks", *line.split()]) for line in HEADLINE]
        sys.exit(any(run.returncode for run in runs))
