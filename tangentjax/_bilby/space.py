"""bilby's priors as a map from coordinates in which they are uniform or standard normal."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from tangentjax._bilby import joint

NORMAL_REACH = 8.0  # beyond this the normal distribution function rounds to one
_TRIAL_POINTS = 64  # on which a prior must answer for many points as it does for each
_BATCH = 20_000  # prior draws at a time, to measure what the constraints allow
_WANTED_ERROR = 0.003  # in the log of that share, and so in the log evidence
_MOST_BATCHES = {True: 1000, False: 10}  # by whether the priors take many points at once


class Space:
    """One coordinate for each sampled parameter, which bilby's `rescale` turns into its value.

    A bounded prior gets the unit interval. Any other gets a standard normal coordinate, since the unit
    interval would squeeze its tails into the ends. So do those that `normal` lists.
    """

    def __init__(self, priors: Any, keys: Sequence[str], normal: Sequence[str] = ()) -> None:
        self.priors, self.keys = joint.with_fixed_maps(priors, keys), list(keys)
        self._bounds = joint.bounds_of(priors, keys)
        self.is_constrained = bool(priors.constraint_keys) or bool(np.isfinite(self._bounds).any())
        bounded = {key for key in keys if np.isfinite(priors[key].maximum - priors[key].minimum).all()}
        self.periodic = [key for key in keys if key in bounded and priors[key].boundary == "periodic"]
        self._is_normal = np.array([key in normal or key not in bounded for key in keys])
        trial = self.draw(np.random.default_rng(0), _TRIAL_POINTS)
        self._takes_arrays = False
        values, allowed = self.values(trial), self.allows(trial)
        if not np.array_equal(values, self.values(trial), equal_nan=True):
            names = [
                key for key, a, b in zip(keys, values.T, self.values(trial).T, strict=True) if (a != b).any()
            ]
            raise ValueError(
                f"The priors of {names} have a `rescale` that is random, so the likelihood is no function of "
                "the point that is sampled. Give them a `rescale` that always returns the same."
            )
        with contextlib.suppress(Exception):  # a user's prior or conversion may be written for one point
            same = np.allclose(self._rescale(trial.T).T, values, rtol=1e-10, atol=0)
            self._takes_arrays = same and bool((self._satisfied(values.T) == allowed).all())
        for key in keys:  # a joint prior keeps state between its members, which a failure leaves half set
            getattr(getattr(self.priors[key], "dist", None), "reset_rescale", lambda: None)()

    @property
    def prior(self) -> dict[str, Any]:
        """Of the coordinates, for a `Target`."""
        pairs = zip(self.keys, self._is_normal, strict=True)
        return {key: stats.norm() if is_normal else (0.0, 1.0) for key, is_normal in pairs}

    def stacked(self, coordinates: Mapping[str, Any]) -> np.ndarray:
        """(..., s), in the order of `keys`."""
        return np.stack([np.asarray(coordinates[key], float) for key in self.keys], -1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, s) coordinates from the prior without its constraints."""
        unit = rng.uniform(size=(count, len(self.keys)))
        return np.where(self._is_normal, special.ndtri(unit), unit)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters at (n, s) coordinates."""
        if self._takes_arrays and len(points) > 1:
            return self._rescale(points.T).T
        return np.array([self._rescale(point) for point in points])

    def allows(self, points: np.ndarray) -> np.ndarray:
        """(n,): whether the constraints hold at (n, s) coordinates."""
        return self.satisfies(self.values(points)) if self.is_constrained else np.ones(len(points), bool)

    def satisfies(self, values: np.ndarray) -> np.ndarray:
        """The same, for (n, s) parameters."""
        if self._takes_arrays and len(values) > 1:
            return self._satisfied(values.T)
        return np.array([self._satisfied(point) for point in values])

    def _rescale(self, columns: np.ndarray) -> np.ndarray:
        normal = special.ndtr(np.clip(columns, -NORMAL_REACH, NORMAL_REACH))
        unit = np.where(self._is_normal, normal.T, np.clip(columns, 0, 1).T).T
        given = dict(zip(self.keys, unit, strict=True))
        found = dict(zip(self.keys, self.priors.rescale(self.keys, list(unit)), strict=True))
        for law in joint.laws_in(self.priors, self.keys):  # bilby can give their values to the wrong members
            values = law.rescale(np.stack([given[name] for name in law.names], -1))
            found.update(zip(law.names, np.transpose(np.reshape(values, (-1, len(law)))), strict=True))
        return np.array([np.reshape(found[key], unit[0].shape) for key in self.keys], float)

    def _satisfied(self, columns: np.ndarray) -> np.ndarray:
        inside = ((self._bounds[0] <= columns.T) & (self._bounds[1] >= columns.T) | np.isnan(columns.T)).all(
            -1
        )
        if not self.priors.constraint_keys:
            return inside
        verdict = np.asarray(self.priors.evaluate_constraints(dict(zip(self.keys, columns, strict=True))))
        return inside & (verdict.squeeze() > 0)

    def allowed_share(self, rng: np.random.Generator) -> tuple[float, float]:
        """The log of the prior mass that the constraints leave, and its error."""
        if not self.is_constrained:
            return 0.0, 0.0
        kept = tried = 0
        for _ in range(_MOST_BATCHES[self._takes_arrays]):
            kept, tried = kept + self.allows(self.draw(rng, _BATCH)).sum(), tried + _BATCH
            if 1 - kept / tried < kept * _WANTED_ERROR**2:
                break
        if not kept:
            raise ValueError(
                f"None of {tried:,} draws from the priors meets the constraints "
                f"{self.priors.constraint_keys or 'of the bounds'}. Loosen those, or narrow the priors to "
                "what they allow."
            )
        return float(np.log(kept / tried)), float(np.sqrt((1 - kept / tried) / kept))
