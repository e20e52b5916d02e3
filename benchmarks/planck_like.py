"""A Cobaya likelihood for simulated spectra of the microwave background, with Planck's noise and beam."""

import contextlib
import sqlite3
import subprocess
import sys
from pathlib import Path

import camb
import cobaya
import numpy as np
from cobaya.likelihood import Likelihood
from scipy import special

from .common import OUT, table, timed

TRUTH = {"ombh2": 0.02237, "omch2": 0.12, "H0": 67.36, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649}
SKY, BEAM_ARCMIN, NOISE_MICROKELVIN_ARCMIN = 0.57, 7.3, (33.0, 70.0)


def _matrices(tt, ee, te):
    return np.moveaxis([[tt, te], [te, ee]], -1, 0)


class PlanckLike(Likelihood):
    """Wishart's law of the temperature and E-mode spectra at each multipole, which also gives the data."""

    lmax: int = 1500

    def initialize(self):
        self.ell, arcmin = np.arange(2, self.lmax + 1), np.pi / 10800
        beam = np.exp(self.ell * (self.ell + 1) * (BEAM_ARCMIN * arcmin) ** 2 / (8 * np.log(2)))
        self.noise = _matrices(
            *((level * arcmin) ** 2 * beam for level in NOISE_MICROKELVIN_ARCMIN), 0 * beam
        )
        spectra = camb.get_results(camb.set_params(**TRUTH, lmax=self.lmax + 500, lens_potential_accuracy=0))
        tt, ee, _, te = spectra.get_total_cls(self.lmax, CMB_unit="muK", raw_cl=True)[2:].T
        self.modes = SKY * (2 * self.ell + 1)
        # Bartlett's decomposition.
        rng = np.random.default_rng(0)
        lower = np.zeros((len(self.ell), 2, 2))
        lower[:, 0, 0], lower[:, 1, 1] = np.sqrt(rng.chisquare([self.modes, self.modes - 1]))
        lower[:, 1, 0] = rng.standard_normal(len(self.ell))
        root = np.linalg.cholesky(_matrices(tt, ee, te) + self.noise) @ lower
        self.measured = root @ root.mT / self.modes[:, None, None]

    def get_requirements(self):
        return {"Cl": dict.fromkeys(("tt", "ee", "te"), self.lmax)}

    def logp(self, **_):
        spectra = self.provider.get_Cl(units="muK2")
        expected = _matrices(*(spectra[name][self.ell] for name in ("tt", "ee", "te"))) + self.noise
        ratio = np.linalg.solve(expected, self.measured)
        return -self.modes @ (np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 2) / 2


def main(request):
    """Any number is that of the samples which are checked."""
    info, (count,) = (
        cobaya.yaml.yaml_load_file(__file__.replace(".py", ".yaml")),
        request.without_numbers()[1] or [1000],
    )
    root = OUT / "planck_like"
    command = [
        Path(sys.executable).with_name("cobaya-run"),
        "--force",
        "-o",
        root,
        Path(__file__).with_suffix(".yaml"),
    ]
    _, seconds = timed(subprocess.run, command, check=True)
    with contextlib.closing(sqlite3.connect(f"{root}.calls.db")) as store:
        (calls,) = store.execute("SELECT count(*) FROM calls").fetchone()
    rows, model = cobaya.load_samples(str(root), combined=True).data, cobaya.get_model(info)
    rows = rows.sample(count, replace=True, weights="weight", random_state=0)
    true = [model.logpost(point) for point in rows[list(model.parameterization.sampled_params())].to_numpy()]
    weights = special.softmax(true + rows["minuslogpost"].to_numpy())
    header = ["calls of CAMB", "seconds", "samples checked", "share that stays effective"]
    table("cobaya-run", header, [(calls, seconds, count, 1 / (weights**2).sum() / count)])
