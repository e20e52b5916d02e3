"""The Cobaya sampler, on a theory whose posterior and evidence are known."""

import os
import subprocess
import sys
from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.theory import Theory
from scipy import special, stats

from . import known

TIMES, SIGMA = np.linspace(0, 2, 20), 0.1
DATA = 2 * np.exp(-TIMES) + 0.3 + SIGMA * np.random.default_rng(0).standard_normal(len(TIMES))
CALLS = []


class Decay(Theory):
    params = {"size": None, "rate": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **values):
        CALLS.append(values)
        state["curve"] = values["size"] * np.exp(-values["rate"] * TIMES)
        state["derived"] = {"last": state["curve"][-1]}

    def get_can_provide_params(self):
        return ["last"]

    def get_curve(self):
        return self.current_state["curve"]


def log_likelihood(offset, _self):
    return stats.norm.logpdf(DATA, _self.provider.get_curve() + offset, SIGMA).sum()


def info(output, **options):
    return {
        "theory": {"tests.test_cobaya.Decay": None},
        "likelihood": {
            "curve": {"external": "import_module('tests.test_cobaya').log_likelihood", "requires": "curve"}
        },
        "params": {
            "size": {"prior": {"min": 0, "max": 5}, "ref": 1.9, "proposal": 0.1},
            "rate": {"prior": {"min": 0.1, "max": 3}, "ref": 0.9, "proposal": 0.1},
            "offset": {"prior": {"dist": "norm", "loc": 0.2, "scale": 0.3}, "ref": 0.3, "proposal": 0.1},
            "last": None,
            "half_life": {"derived": "lambda rate: np.log(2) / rate"},
        },
        "prior": {"cut": "lambda size, rate: -size if rate < 1.1 else -np.inf"},
        "sampler": {"tangentjax.cobaya.Tangentjax": {"max_evaluations": 200, "seed": 0} | options},
        "output": str(output),
    }


def exact():
    """The means, the deviations and the log evidence, by quadrature."""
    axes = [
        low + (high - low) * (np.arange(70) + 0.5) / 70 for low, high in ((1.5, 3.2), (0.4, 1.1), (-0.9, 0.7))
    ]
    size, rate, offset = grid = np.reshape(np.meshgrid(*axes), (3, -1))
    curves = size[:, None] * np.exp(-rate[:, None] * TIMES) + offset[:, None]
    log_density = stats.norm.logpdf(DATA, curves, SIGMA).sum(1) + stats.norm.logpdf(offset, 0.2, 0.3) - size
    weights, cell = special.softmax(log_density), np.prod([axis[1] - axis[0] for axis in axes])
    mean = grid @ weights
    spread = ((grid - mean[:, None]) ** 2 @ weights) ** 0.5
    return mean, spread, special.logsumexp(log_density) + np.log(cell / (5 * 2.9))


def check_files(root):
    """An error of 0.02 moves a mean by up to 0.06 deviations, and 20,000 samples add 0.01."""
    chain, (mean, spread, _) = getdist.loadMCSamples(str(root), no_cache=True), exact()
    assert (np.abs(chain.getMeans()[:3] - mean) < 0.07 * spread).all()
    np.testing.assert_allclose(chain.getVars()[:3] ** 0.5, spread, 0.07)
    np.testing.assert_allclose(chain["half_life"], np.log(2) / chain["rate"], 1e-6)
    # An output of the theory is emulated, and the aim of 0.02 is over the posterior, not at each point.
    errors = chain["last"] - chain["size"] * np.exp(-2 * chain["rate"])
    assert chain.mean(errors**2) ** 0.5 < 0.02 * chain.std("last")
    assert chain["rate"].max() < 1.1
    assert "\nOK" in Path(f"{root}.summary.log").read_text()


def test_a_run_writes_cobayas_files_spares_the_theory_and_resumes(tmp_path):
    CALLS.clear()
    products = cobaya.run(info(tmp_path / "run"))[1].products()
    check_files(tmp_path / "run")
    assert len(CALLS) == products["posterior"].diagnostics.evaluations <= 200
    assert products["logZ"] == pytest.approx(exact()[2], abs=3 * products["logZstd"] + 0.01)
    rows = products["sample"]
    size, rate, offset, chi_squared = rows[["size", "rate", "offset", "chi2__curve"]].to_numpy().T[..., None]
    true = -2 * stats.norm.logpdf(DATA, size * np.exp(-rate * TIMES) + offset, SIGMA).sum(1)
    assert np.std(chi_squared[:, 0] - true) < 2 * 2.8 * 0.07  # the limit on the error

    first = len(CALLS)
    cobaya.run(info(tmp_path / "run", seed=1), resume=True)
    check_files(tmp_path / "run")
    assert len(CALLS) - first < first / 3


@pytest.mark.slow
def test_cobaya_run_shares_the_calls_among_mpi_processes(tmp_path):
    (tmp_path / "run.yaml").write_text(cobaya.yaml.yaml_dump(info(tmp_path / "run")))
    programs = Path(sys.executable).parent
    command = [programs / "mpiexec", "-n", "2", programs / "cobaya-run", tmp_path / "run.yaml"]
    environment = os.environ | {"PYTHONPATH": str(known.ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "[1 : " in done.stdout
    check_files(tmp_path / "run")
