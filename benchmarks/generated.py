"""Ordinary problems of one to three parameters, made from a seed, with their answers by quadrature in NumPy.

A model is an amplitude times a shape. Ten seeds in a row share their form: the shape, the free parameters,
the priors' families, the noise, the precision and the way in. Every seed has its own scales, offsets, data
and prior widths, which go up to ten decades beyond the true value.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import tangentjax as tj

SEEDS_A_FORM = 10
_TYPED_SHARE = 0.1  # of the forms, whose numbers are Python's, so that each seed is compiled anew
WAYS = ("alpha", "log likelihood", "BlackBox", "NumPyro")
NOISES = ("normal", "normal", "fitted", "correlated", "counts", "Student-t")


class Shape(NamedTuple):
    """Each parameter is a "rate", a "length" or a "place" along x, or a pure "power"."""

    function: Callable  # of the array module, x and the parameters
    kinds: tuple[str, ...]


SHAPES = {
    "constant": Shape(lambda xp, x: 1 + 0 * x, ()),
    "decay": Shape(lambda xp, x, rate: xp.exp(-rate * x), ("rate",)),
    "growth": Shape(lambda xp, x, rate: xp.exp(rate * x), ("rate",)),
    "saturation": Shape(lambda xp, x, time: -xp.expm1(-x / time), ("length",)),
    "Michaelis-Menten": Shape(lambda xp, x, half: x / (half + x), ("length",)),
    "Hill": Shape(lambda xp, x, half, n: 1 / (1 + (half / x) ** n), ("length", "power")),
    "stretched": Shape(lambda xp, x, time, n: xp.exp(-((x / time) ** n)), ("length", "power")),
    "Gaussian line": Shape(lambda xp, x, at, width: xp.exp(-(((x - at) / width) ** 2)), ("place", "length")),
    "Lorentzian line": Shape(lambda xp, x, at, width: 1 / (1 + ((x - at) / width) ** 2), ("place", "length")),
    "step": Shape(lambda xp, x, at, width: (1 + xp.tanh((x - at) / width)) / 2, ("place", "length")),
    "wave": Shape(lambda xp, x, rate: 1.1 + xp.sin(10 * rate * x), ("rate",)),
}
POSITIVE = ("uniform", "uniform", "log-uniform", "log-normal", "half-normal", "exponential", "gamma")
REAL = ("uniform", "uniform", "normal", "Student-t")
IN_LOGS = ("log-uniform", "log-normal")  # whose parameters are judged by their logarithms


class Prior(NamedTuple):
    family: str
    numbers: tuple[float, float]

    @classmethod
    def about(cls, family: str, truth: float, unit: float | None, decades: float, rng) -> "Prior":
        """`unit` is the scale of a place, and None for a positive parameter."""
        width, side = (unit or truth) * 10**decades, rng.uniform(0.2, 0.8)
        if unit is not None:
            low = truth - 3 * side * width
            numbers = (low, low + 3 * width) if family == "uniform" else (truth + (side - 0.5) * width, width)
        elif family in IN_LOGS:
            span = (decades + 1) * np.log(10)
            low = np.log(truth) - side * span
            numbers = np.exp([low, low + span]) if family == "log-uniform" else (low + span / 2, span / 4)
        else:
            numbers = {"uniform": (0, 3 * width), "gamma": (rng.uniform(0.3, 3), width)}.get(
                family, (0, width)
            )
        return cls(family, tuple(map(float, numbers)))

    def in_scipy(self):
        a, b = self.numbers
        return {
            "uniform": lambda: stats.uniform(a, b - a),
            "log-uniform": lambda: stats.loguniform(a, b),
            "log-normal": lambda: stats.lognorm(b, scale=np.exp(a)),
            "half-normal": lambda: stats.halfnorm(scale=b),
            "exponential": lambda: stats.expon(scale=b),
            "gamma": lambda: stats.gamma(a, scale=b),
            "normal": lambda: stats.norm(a, b),
            "Student-t": lambda: stats.t(7, a, b),
        }[self.family]()

    def in_numpyro(self, typed: bool):
        import numpyro.distributions as dist

        a, b = self.numbers if typed else jnp.asarray(np.array(self.numbers))
        return {
            "uniform": lambda: dist.Uniform(a, b),
            "log-uniform": lambda: dist.LogUniform(a, b),
            "log-normal": lambda: dist.LogNormal(a, b),
            "half-normal": lambda: dist.HalfNormal(b),
            "exponential": lambda: dist.Exponential(1 / b),
            "gamma": lambda: dist.Gamma(a, 1 / b),
            "normal": lambda: dist.Normal(a, b),
            "Student-t": lambda: dist.StudentT(7, a, b),
        }[self.family]()


class Answer(NamedTuple):
    mean: np.ndarray  # and the next, in the order of `Problem.priors`
    sd: np.ndarray
    log_evidence: float

    def misses(self, other: "Answer") -> tuple[float, float]:
        """The other's worst error in a mean or a deviation, in deviations, and that of its log evidence."""
        moments = np.abs([other.mean - self.mean, other.sd - self.sd]) / self.sd
        return float(np.max(moments)), float(abs(other.log_evidence - self.log_evidence))


@dataclasses.dataclass
class Problem:
    """The parameters are "size" (the amplitude), "a" and "b" (of the shape) and "noise"."""

    shape: str
    noise: str
    way: str
    double: bool
    typed: bool
    truth: dict[str, float]
    priors: dict[str, Prior]  # of the free ones
    x: np.ndarray
    y: np.ndarray
    correlation: np.ndarray

    @classmethod
    def of(cls, seed: int) -> "Problem":
        form, rng = np.random.default_rng([0, seed // SEEDS_A_FORM]), np.random.default_rng([1, seed])
        shape, noise, way = (str(form.choice(list(each))) for each in (SHAPES, NOISES, WAYS))
        kinds = {"size": "size"} | dict(zip("ab", SHAPES[shape].kinds, strict=False))
        free = [name for name in kinds if form.random() < 0.85] or [list(kinds)[-1]]
        if noise == "fitted":  # the quadrature takes two parameters beside the amplitude
            kinds, free = kinds | {"noise": "noise"}, [name for name in free if name != "b"] + ["noise"]
        if noise == "Student-t" and len(free) > 1:  # whose amplitude it cannot take apart
            free = [name for name in free if name != "size"]

        span, size, count = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-9, 9), form.integers(8, 60)
        offset = span * 10 ** rng.uniform(0, 8) * ("place" in kinds.values()) * (rng.random() < 0.5)
        x = offset + span * (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
        signal = 10 ** rng.uniform(0.5, 3.5)  # over the noise, at a point
        size = signal**2 if noise == "counts" else size
        truths = {
            "size": size,
            "noise": size / signal,
            "rate": rng.uniform(1, 4) / span,
            "length": span * rng.uniform(0.1, 0.4),
            "place": offset + span * rng.uniform(0.3, 0.7),
            "power": rng.uniform(0.7, 2.5),
        }
        truth, priors = {name: truths[kind] for name, kind in ({"noise": "noise"} | kinds).items()}, {}
        for name in free:
            family = str(form.choice(REAL if kinds[name] == "place" else POSITIVE))
            # Half of the priors are vague. Over a hundred cycles of a wave are a periodogram's work.
            most = 1.5 if (shape, name) == ("wave", "a") or kinds[name] == "power" else rng.choice([1, 10])
            unit = span if kinds[name] == "place" else None
            priors[name] = Prior.about(family, truth[name], unit, rng.uniform(0, most), rng)

        lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        correlation = (0.6 * (noise == "correlated")) ** lags
        double, typed = (form.random(2) < [0.5, _TYPED_SHARE]).tolist()
        self = cls(shape, noise, way, double, typed, truth, priors, x, x, correlation)
        mean, normal = self.predict(np, {}), np.linalg.cholesky(correlation) @ rng.standard_normal(count)
        scatter = rng.standard_t(4, count) if noise == "Student-t" else normal
        self.y = rng.poisson(mean) if noise == "counts" else mean + truth["noise"] * scatter
        return self

    def __str__(self) -> str:
        priors = ", ".join(f"{name} {prior.family}" for name, prior in self.priors.items())
        return f"{self.shape}; {priors}; {self.noise}; {self.way}; float{64 if self.double else 32}"

    def _fixed(self, xp) -> dict:
        values = list(self.truth.values())
        return self.truth if self.typed else dict(zip(self.truth, xp.asarray(np.array(values)), strict=True))

    def predict(self, xp, p):
        p = self._fixed(xp) | dict(p)
        return p["size"] * SHAPES[self.shape].function(xp, self.x, *(p[name] for name in "ab" if name in p))

    @contextlib.contextmanager
    def in_its_precision(self):
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", self.double)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", before)

    def target(self) -> tj.Target:
        """As a user of its way in would write it."""
        if self.way == "NumPyro":
            return tj.Target.from_numpyro(self._program)
        prior = {
            name: x.numbers if x.family == "uniform" else x.in_scipy() for name, x in self.priors.items()
        }
        if self.way == "log likelihood":
            return tj.Target.from_log_likelihood(lambda p: self._law(p).log_prob(self.y).sum(), prior=prior)
        sigma = self.truth["noise"]
        noise = {
            "normal": {"sigma": sigma},
            "fitted": {"sigma": lambda p: p["noise"]},
            "correlated": {"cov": sigma**2 * self.correlation},
            "counts": {"likelihood": tj.Poisson()},
            "Student-t": {"sigma": sigma, "likelihood": tj.StudentT(4)},
        }[self.noise]
        if self.way == "alpha":
            return tj.Target(lambda p: self.predict(jnp, p), self.y, prior=prior, **noise)
        _FOREIGN.problem = self
        return tj.Target(tj.BlackBox(_FOREIGN, like=self.y), self.y, prior=prior, **noise)

    def _law(self, p):
        import numpyro.distributions as dist

        mean, sigma = self.predict(jnp, p), (self._fixed(jnp) | p)["noise"]
        if self.noise == "correlated":
            return dist.MultivariateNormal(mean, scale_tril=sigma * np.linalg.cholesky(self.correlation))
        if self.noise == "counts":
            return dist.Poisson(mean)
        return dist.StudentT(4, mean, sigma) if self.noise == "Student-t" else dist.Normal(mean, sigma)

    def _program(self):
        import numpyro

        p = {name: numpyro.sample(name, prior.in_numpyro(self.typed)) for name, prior in self.priors.items()}
        numpyro.sample("y", self._law(p), obs=self.y)

    def judged(self, name: str, values: np.ndarray) -> np.ndarray:
        """A parameter as its moments are taken: from its true value, which keeps their digits."""
        in_logs, truth = self.priors[name].family in IN_LOGS, self.truth[name]
        return np.log(values / truth) if in_logs else values - truth

    def answer_of(self, posterior: tj.Posterior) -> Answer:
        weights = np.asarray(posterior.weights, float)
        kept = weights > 0
        values = np.array(
            [self.judged(x, np.asarray(posterior.samples[x], float)[kept]) for x in self.priors]
        )
        mean = np.average(values, 1, weights[kept])
        variance = np.average((values - mean[:, None]) ** 2, 1, weights[kept])
        return Answer(mean, np.sqrt(variance), float(posterior.log_evidence))

    def answer(self) -> Answer | None:
        """None if two grids, one half as fine again, do not agree."""
        with np.errstate(all="ignore"):
            coarse, fine = (_quadrature(self, cells) for cells in (56, 84))
        return fine if max(fine.misses(coarse)) < 0.02 else None


class _Foreign:
    """One object for the latest problem's NumPy code, so that the seeds of a form share what is compiled."""

    problem: Problem

    @np.errstate(all="ignore")
    def __call__(self, p):
        return self.problem.predict(np, p)


_FOREIGN = _Foreign()


def _first_edges(problem: Problem, name: str, cells: int) -> np.ndarray:
    """The prior's quantiles, and geometric steps away from the true value and from zero."""
    law, truth = problem.priors[name].in_scipy(), problem.truth[name]
    tail = np.r_[1e-60, np.geomspace(1e-30, 0.01, cells // 8)]
    quantiles = np.r_[law.ppf(tail), law.ppf(np.linspace(0.01, 0.99, cells // 4)), law.isf(tail)]
    low, high, unit = quantiles.min(), quantiles.max(), min(abs(truth), np.ptp(problem.x))
    unit = unit if name == "a" and SHAPES[problem.shape].kinds[0] == "place" else truth
    steps = np.geomspace(1e-6 * unit, high - low, 2 * cells // 3)
    edges = np.r_[quantiles, truth - steps, truth + steps, np.geomspace(1e-6, 1, cells // 8) * abs(truth)]
    return np.unique(np.clip(edges, low, high))


def _quadrature(problem: Problem, cells: int) -> Answer:
    """Midpoints of a grid in the parameters but the amplitude, which is refined where the moments lie."""
    is_apart = "size" in problem.priors and problem.noise != "Student-t"
    names = [name for name in problem.priors if name != "size" or not is_apart]
    edges = [_first_edges(problem, name, cells * (1 if len(names) > 1 else 16)) for name in names]
    for _ in range(3 if names else 1):
        middles = [(each[1:] + each[:-1]) / 2 for each in edges]
        grid = dict(zip(names, np.meshgrid(*middles, indexing="ij", sparse=True), strict=True))
        log_mass, *size = _over_amplitude(problem, {name: x[..., None] for name, x in grid.items()}, is_apart)
        for name, each in zip(names, edges, strict=True):
            law = problem.priors[name].in_scipy()
            share = np.where(law.cdf(each[1:]) < 0.5, np.diff(law.cdf(each)), -np.diff(law.sf(each)))
            share = np.where(share > 1e-9, share, law.pdf(grid[name].ravel()) * np.diff(each))
            log_mass = log_mass + np.log(share).reshape(grid[name].shape)
        log_evidence = special.logsumexp(log_mass)
        weights = np.exp(log_mass - log_evidence)
        powers = {name: (problem.judged(name, x), problem.judged(name, x) ** 2) for name, x in grid.items()}
        powers |= {"size": size} if is_apart else {}
        terms = np.array([[np.where(weights > 0, weights * x, 0) for x in powers[n]] for n in problem.priors])
        mean, square = terms.reshape(len(terms), 2, -1).sum(2).T
        need = weights + sum(each[1] / each[1].sum() for each in terms)
        edges = [
            _refined(each, need, axis, cells * (1 if len(names) > 1 else 8))
            for axis, each in enumerate(edges)
        ]
    return Answer(mean, np.sqrt(square - mean**2), float(log_evidence))


def _refined(edges: np.ndarray, need: np.ndarray, axis: int, cells: int) -> np.ndarray:
    """Each cell is cut by the root of its need, or of a neighbour's."""
    along = np.sqrt(np.moveaxis(need, axis, 0).reshape(len(edges) - 1, -1).sum(1))
    along = np.maximum(along, np.maximum(np.roll(along, 1), np.roll(along, -1)) / 2)
    parts = 1 + np.round(cells / 2 * along / along.sum()).astype(int)
    pieces = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges, edges[1:], parts, strict=False)]
    return np.unique(np.r_[np.concatenate(pieces), edges[-1]])


def _over_amplitude(problem: Problem, grid: dict, is_apart: bool) -> list[np.ndarray]:
    """The log likelihood on the grid. If the amplitude is apart, its integral and its two moments."""
    shape = problem.predict(np, grid | ({"size": 1.0} if is_apart else {}))
    sigma, y = grid.get("noise", np.full(1, problem.truth["noise"]))[..., 0], problem.y
    if problem.noise == "Student-t":
        return [np.nan_to_num(stats.t.logpdf(y, 4, shape, sigma[..., None]).sum(-1), nan=-np.inf)]
    if problem.noise == "counts":
        total, best = y.sum(), y.sum() / shape.sum(-1)
        top, width = stats.poisson.logpmf(y, best[..., None] * shape).sum(-1), best / total**0.5

        def fall(size, best, width):
            return total * (size / best - 1 - np.log(size / best))
    else:
        whitening = np.linalg.inv(np.linalg.cholesky(problem.correlation))
        shape, y = shape @ whitening.T, whitening @ y
        length = np.maximum(np.linalg.norm(shape, axis=-1), 1e-150)
        best, width = shape @ y / length**2, sigma / length
        top = -((y - best[..., None] * shape) ** 2).sum(-1) / (2 * sigma**2)
        top += np.log(np.diag(whitening)).sum() - len(y) * np.log(sigma * (2 * np.pi) ** 0.5)

        def fall(size, best, width):
            return ((size - best) / width) ** 2 / 2

    if not is_apart:
        return [np.nan_to_num(top - fall(1.0, best, width), nan=-np.inf, neginf=-np.inf)]
    top, best, width = np.broadcast_arrays(top, best, width)
    results = np.stack([np.full(top.shape, -np.inf), np.zeros(top.shape), np.zeros(top.shape)])
    alive = np.flatnonzero(np.isfinite(top * best * width) & (top > np.nanmax(top) - 200))
    law = problem.priors["size"].in_scipy()
    tail = np.r_[1e-60, np.geomspace(1e-14, 0.02, 12)]
    quantiles = np.r_[law.ppf(tail), law.ppf(np.linspace(0.04, 0.96, 24)), law.isf(tail)]
    for index in np.array_split(alive, len(alive) // 4096 + 1):
        centre, spread = best.ravel()[index, None], width.ravel()[index, None]
        # Cells for the likelihood, for its tail against zero, and for the prior, with two nodes in each.
        parts = (
            centre + spread * np.linspace(-8, 8, 21),
            spread * np.geomspace(1e-4, 4, 12),
            quantiles + 0 * centre,
        )
        edges = np.sort(np.clip(np.hstack(parts), quantiles.min(), quantiles.max()))
        middles, steps = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges)
        size = np.hstack([middles - steps / 12**0.5, middles + steps / 12**0.5])
        terms = law.logpdf(size) + np.log(np.hstack([steps, steps]) / 2) - fall(size, centre, spread)
        terms = np.where(np.isnan(terms), -np.inf, terms)
        total_mass, judged = special.logsumexp(terms, 1), problem.judged("size", size)
        weights = np.nan_to_num(np.exp(terms - total_mass[:, None]))
        moments = [(weights * np.nan_to_num(judged) ** power).sum(1) for power in (1, 2)]
        results.reshape(3, -1)[:, index] = [total_mass + top.ravel()[index], *moments]
    return list(results)
