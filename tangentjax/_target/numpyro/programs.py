"""Splits a NumPyro program into coordinates, a prior, an expensive prediction and a cheap likelihood.

The program is traced whole. Each part is then a slice of that trace, in which the rest is dead code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import solve_lower
from tangentjax._core.linalg import diagonal
from tangentjax._core.trees import float_dtype, is_traced
from tangentjax._target.likelihoods import splitting as observing
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.likelihood import General, Sites
from tangentjax._target.likelihoods.noise import Gaussian
from tangentjax._target.likelihoods.splitting import Split
from tangentjax._target.model import Prior
from tangentjax._target.numpyro import sites
from tangentjax._target.numpyro.observing import observer_of
from tangentjax._target.numpyro.sites import Site, Squared
from tangentjax._target.priors.marginals import LINE, Marginal
from tangentjax._target.priors.spaces import Space, draws_of, inner_point, join, refuse_empty, split
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout, array_module
from tangentjax._target.space.parameters import UNTRACEABLE, Parameters
from tangentjax._tracing import flow
from tangentjax._tracing.flow import Flow
from tangentjax._tracing.jaxprs import blank
from tangentjax._tracing.jaxprs import variables as variables_of
from tangentjax._tracing.program import Program, vector
from tangentjax._tracing.repair import repaired

# A term is cheap if it takes this many operations for each number that it is about, and a few more.
_CHEAP_WORK, _FEW_NUMBERS = 30, 8
# A latent site's own density stays in the prior unless it is this many times dearer than that.
_PRIOR_ALLOWANCE = 30


class _Observed(NamedTuple):
    """What the whole trace returns of an observed site or a factor."""

    log_prob: Any
    value: Any
    inputs: list[Any]  # the arrays that its law is made of
    squared: Squared | None
    in_support: Any  # for each datum, as is the next
    log_probs: Any


class _Whole(NamedTuple):
    values: dict[str, Any]  # of the latent and deterministic sites
    supports: dict[str, tuple[Any, Any]]
    log_slope: Any
    log_priors: dict[str, Any]  # in working coordinates
    observed: dict[str, _Observed]


class _Survey(NamedTuple):
    parts: dict[str, Marginal]  # of the latent sites; only their static fields outlive the trace
    layout: Layout
    domain: Domain
    moments: Any
    draws: Any
    improper: tuple[str, ...]


def read_program(program: Callable[[], Any]) -> tuple[Space, Split]:
    """`program` holds its arguments, which stay concrete so that it may use NumPy on them."""
    try:
        survey = _survey(program)
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace `model`. Write what depends on its latent sites with jax.numpy and without "
            "branches on them, or call it through a tj.BlackBox."
        ) from error
    point = vector(len(survey.domain.periodic))
    whole, repairs = repaired(Program.trace(lambda _, theta: _run(program, survey, theta), None, point))
    whole = flow.hoisted(whole)
    if not is_traced((whole, survey.moments)):
        _refuse_impossible_data(whole, survey)
    in_prior, in_likelihood, small = _share_terms(Flow(whole), point.size)

    def log_prior(found: _Whole) -> jax.Array:
        return sum((_term(found, name) for name in in_prior), jnp.zeros((), point.dtype))

    is_flat = not in_prior and all(part.log_density is None for part in survey.parts.values())
    prior = Prior(
        survey.domain,
        None if is_flat else _slice(whole, log_prior),
        survey.moments,
        draws=survey.draws,
        sizes=tuple(part.size for part in survey.parts.values()),
        improper=survey.improper,
    )
    parameters = Parameters(_coordinates(program, whole, survey), survey.layout, point.size)
    observer = observer_of(whole, small, partial(_sites_at, program, survey))
    return Space(parameters, prior), _split(whole, in_likelihood)._replace(
        repaired=repairs, observer=observer
    )


def _slice(whole: Program, pick: Callable[[_Whole], Any], effects: bool = False) -> Program:
    return Program.trace(
        lambda whole, theta: pick(whole(theta)), whole, *flow.arguments_of(whole), effects=effects
    )


def _refuse_impossible_data(whole: Program, survey: _Survey) -> None:
    """Those outside a support that no parameter moves. A masked datum has a log density all the same."""
    analysis, start = Flow(whole), np.where(np.isfinite(survey.moments[0]), survey.moments[0], 0.5)
    names = [name for name, site in analysis.outputs.observed.items() if not analysis.varies(site.in_support)]

    def of_sites(field: str, names: list[str]) -> dict[str, Any]:
        part = _slice(whole, lambda found: {name: getattr(found.observed[name], field) for name in names})
        return part.evaluate(start.astype(float_dtype()))

    inside = of_sites("in_support", names)
    for name, terms in of_sites("log_probs", [name for name in names if not inside[name].all()]).items():
        if (count := (~inside[name] & ~np.isfinite(terms)).sum()) > 0:
            raise ValueError(
                f"The site {name!r} observes {count} value{'s' * int(count > 1)} that its law cannot give, "
                "such as NaN or a negative count. Repair those points, or leave them out with "
                "numpyro.handlers.mask."
            )


def _survey(program: Callable[[], Any]) -> _Survey:
    """Runs the program with each site at its centre, given those before it."""
    parts: dict[str, Marginal] = {}
    shapes: dict[str, jax.ShapeDtypeStruct] = {}

    def at_centre(site: Site, step: Any) -> jax.Array:
        part = sites.marginal_of(site)
        centre = jnp.broadcast_to(jnp.asarray(part.moments()[0], float_dtype()), part.shape)
        return part.forward(jnp.where(jnp.isfinite(centre), centre, inner_point(*part.box)))

    def describe(_: None) -> tuple[list[tuple[Any, ...]], Any]:
        for name, site in sites.run(program, at_centre).items():
            if sites.is_latent(site):
                parts[name] = sites.marginal_of(site)
                improper.extend([name] * sites.is_improper(site))
            if name in parts or site["type"] == "deterministic":
                shapes[name] = jax.tree.map(partial(_real_blank, name), site["value"])
            if sites.is_latent(site) and sites.is_unwrapped_angle(site):
                angles.append(name.removesuffix("_unwrapped"))
        return [(*part.box, *part.moments()) for part in parts.values()], draws_of(list(parts.values()))

    angles: list[str] = []
    improper: list[str] = []
    rows, draws = Program.trace(describe, None, effects=False).evaluate()
    columns = list(zip(*rows, strict=True))
    if not parts:
        raise ValueError(
            "`model` has no latent site, so there is nothing to sample. Check what has an `obs`."
        )
    working = [part.shape for part in parts.values()]
    lower, upper, centre, spread = (join(column, working) for column in columns)
    refuse_empty(len(lower))
    wraps = join([part.is_circular for part in parts.values()], working).astype(bool)
    angles += [name for name, part in parts.items() if part.is_circular]
    layout = Layout.of(shapes, periodic=[name for name in angles if name in shapes])
    moments = array_module(centre, spread).stack([centre, spread])
    domain = Domain(lower, upper, tuple(wraps.tolist()))
    return _Survey(parts, layout, domain, moments, draws, tuple(improper))


def _real_blank(name: str, value: Any) -> jax.ShapeDtypeStruct:
    if jnp.iscomplexobj(value):
        raise ValueError(f"The site {name!r} is complex. Record its real and imaginary parts as two sites.")
    return jax.ShapeDtypeStruct(jnp.shape(value), float_dtype())


def _by_site(survey: _Survey, theta: jax.Array) -> dict[str, jax.Array]:
    return dict(zip(survey.parts, split(theta, [part.shape for part in survey.parts.values()]), strict=True))


def _sites_at(program: Callable[[], Any], survey: _Survey, theta: jax.Array) -> dict[str, Site]:
    working = _by_site(survey, theta)

    def choose(site: Site, step: Any) -> jax.Array:
        part, z = sites.marginal_of(site), working[site["name"]]
        return part.forward((z if step is None else z[step]).reshape(part.shape))

    return sites.run(program, choose)


def _run(program: Callable[[], Any], survey: _Survey, theta: jax.Array) -> _Whole:
    found, log_slope = _Whole({}, {}, None, {}, {}), jnp.zeros((), theta.dtype)
    working = _by_site(survey, theta)
    for name, site in _sites_at(program, survey, theta).items():
        if site["type"] == "deterministic":
            found.values[name] = site["value"]
        elif sites.is_latent(site):
            part, z = sites.marginal_of(site), working[name]
            found.values[name], found.supports[name] = site["value"], part.support
            log_slope += part.log_slope(z)
            if site["scale"] is not None:
                found.log_priors[name] = sites.total(site, sites.log_probs(site)) + part.log_slope(z)
            elif part.log_density is not None:
                found.log_priors[name] = part.log_density(z)
        else:
            terms = sites.log_probs(site)
            found.observed[name] = _Observed(
                sites.total(site, terms),
                jnp.asarray(site["value"]),
                sites.inputs_of(site),
                sites.squared(site),
                sites.in_support(site),
                terms,
            )
    return found._replace(log_slope=log_slope)


def _coordinates(program: Callable[[], Any], whole: Program, survey: _Survey) -> Coordinates:
    layout, analysis = survey.layout, Flow(whole)

    def ends(whole: Program) -> list[dict[str, Any]]:
        """A bound that moves with another site is left open."""
        found = whole(jnp.zeros(len(survey.domain.periodic), float_dtype()))
        sides = [jax.tree.map(lambda _, end=end: end, found.values) for end in LINE]
        for name, support in found.supports.items():
            for side, end, variable in zip(sides, support, analysis.outputs.supports[name], strict=True):
                side[name] = side[name] if analysis.varies(variable) else end
        return sides

    def inverse(_: None, flat: jax.Array) -> jax.Array:
        values = layout.unflatten(flat)

        def choose(site: Site, step: Any) -> jax.Array:
            value = values[site["name"]]
            return (
                value
                if step is None
                else value[step].reshape(site["fn"].shape(site["kwargs"]["sample_shape"]))
            )

        found = sites.run(program, choose)
        parts = [sites.marginal_of(found[name]).inverse(values[name]) for name in survey.parts]
        return join(parts, [part.shape for part in survey.parts.values()])

    lower, upper = (
        join(jax.tree.leaves(x), layout.shapes) for x in Program.trace(ends, whole, effects=False).evaluate()
    )
    # The deterministic copy of an angle has no support of its own.
    is_open = np.array(layout.periodic) & ~array_module(lower, upper).isfinite(upper - lower)
    lower, upper = (
        array_module(x, is_open).where(is_open, end, x) for x, end in ((lower, -np.pi), (upper, np.pi))
    )
    is_free = [path in survey.parts and survey.parts[path].size > 0 for path in layout.paths]

    def latent(found: _Whole) -> jax.Array:
        values = zip(jax.tree.leaves(found.values), is_free, strict=True)
        return join((value if free else 0 for value, free in values), layout.shapes)

    return Coordinates(
        Domain(lower, upper, layout.periodic),
        _slice(whole, lambda found: join(jax.tree.leaves(found.values), layout.shapes)),
        Program.trace(inverse, None, vector(layout.size), effects=False),
        _slice(whole, lambda found: found.log_slope),
        tuple(np.flatnonzero(join(is_free, layout.shapes) == 0).tolist()),
        None if all(is_free) else _slice(whole, latent),
    )


def _term(found: _Whole, name: str) -> Any:
    return found.observed[name].log_prob if name in found.observed else found.log_priors[name]


def _cheap(numbers: int) -> float:
    return _CHEAP_WORK * (numbers + _FEW_NUMBERS)


def _is_squared(analysis: Flow, site: _Observed | None, size: int) -> bool:
    """Whether all that is dear in the site lies in the prediction of a ready-made likelihood."""
    if site is None or site.squared is None or analysis.varies((site.value, site.squared.weights)):
        return False
    noise = analysis.work((site.squared.law, site.squared.sigma))
    limit = _cheap(flow.size_of(site.squared.data) + size)
    if site.squared.law is None:  # a covariance, which is as cheap as need be beside a dearer mean
        return noise == 0 or noise < analysis.work(site.squared.prediction)
    return noise <= limit


def _share_terms(analysis: Flow, size: int) -> tuple[list[str], list[str], list[str]]:
    """The terms of the prior, of the likelihood, and the small ones, which are constraints or priors."""
    found: _Whole = analysis.outputs
    small = [
        name
        for name, site in found.observed.items()
        if not _is_squared(analysis, site, size) and analysis.work(site.log_prob) <= _cheap(size)
    ]
    limit = _PRIOR_ALLOWANCE * _cheap(size)
    in_prior = [name for name, term in found.log_priors.items() if analysis.work(term) <= limit]
    in_prior += small if len(small) < len(found.observed) else []
    return in_prior, [name for name in (*found.log_priors, *found.observed) if name not in in_prior], small


def _split(whole: Program, names: list[str]) -> Split:
    analysis, (point,) = Flow(whole), flow.arguments_of(whole)
    found: _Whole = analysis.outputs
    if names and all(_is_squared(analysis, found.observed.get(name), point.size) for name in names):
        return _as_squares(whole, names)
    cuts = {name: _worth_charting(analysis, found.observed.get(name), point.size) for name in names}
    if any(cuts.values()):
        return _as_general(whole, {name: cut or [_term(found, name)] for name, cut in cuts.items()})
    total = _slice(
        whole, lambda found: sum((_term(found, n) for n in names), jnp.zeros((), point.dtype)), effects=True
    )
    return observing.scalar(total, point.size)


def _worth_charting(analysis: Flow, site: _Observed | None, size: int) -> list[Any]:
    """The variables that hold the parameters of a site's law, unless the work lies in its density.

    So it does for a mixture whose few parameters serve all the data, and for a Gaussian process's matrix.
    """
    if site is None or not flow.size_of(site.value):
        return []
    inputs = [variable for variable in dict.fromkeys(variables_of(site.inputs)) if analysis.varies(variable)]
    numbers, data = sum(map(flow.size_of, inputs)), flow.size_of(site.value)
    is_matrix = any(flow.size_of(variable) >= data**2 > 1 for variable in inputs)
    return (
        inputs
        if not is_matrix and (numbers >= data or analysis.work(inputs) > _cheap(numbers + size))
        else []
    )


def _as_squares(whole: Program, names: list[str]) -> Split:
    analysis, (point,) = Flow(whole), flow.arguments_of(whole)

    def squares(found: _Whole) -> dict[str, Any]:
        return {name: found.observed[name].squared for name in sorted(names)}

    variables = squares(analysis.outputs)
    ambient = Ambient.of({name: blank(site.prediction) for name, site in variables.items()})

    def flat(field: str) -> Callable[[_Whole], jax.Array]:
        return lambda found: ambient.flatten(
            {name: getattr(site, field) for name, site in squares(found).items()}
        )

    def residual(whole: Program, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        found, predictions = squares(whole(theta)), ambient.unflatten(prediction)
        return ambient.flatten({name: _residual(site, predictions[name]) for name, site in found.items()})

    def fixed(whole: Program) -> tuple[jax.Array, jax.Array]:
        found = whole(jnp.zeros(point.shape, point.dtype))
        return flat("data")(found), flat("weights")(found) <= 0

    data, excluded = Program.trace(fixed, whole, effects=False).evaluate()
    varies = analysis.varies([(site.law, site.sigma) for site in variables.values()])
    likelihood = Sites(
        data=data,
        excluded=excluded if is_traced(excluded) or excluded.any() else None,
        signature=None,
        ambient=ambient,
        noise_varies=varies,
        is_plain=not varies and all(isinstance(site.law, Gaussian | None) for site in variables.values()),
        residual_of=Program.trace(residual, whole, vector(ambient.size), point, effects=False),
        log_constant_of=_slice(whole, lambda found: sum(map(_log_constant, squares(found).values()))),
    )
    return Split(_slice(whole, flat("prediction"), effects=True), likelihood, observing.precision_of(()))


def _residual(site: Squared, prediction: jax.Array) -> jax.Array:
    prediction = jnp.where(site.weights > 0, prediction, 0.5)  # valid under every law
    if site.law is None:
        return jnp.sqrt(site.weights) * solve_lower(site.sigma, prediction - site.data)
    return jnp.sqrt(site.weights) * site.law.residual(prediction, site.data, site.sigma)


def _log_constant(site: Squared) -> jax.Array:
    law, sigma = (Gaussian(), diagonal(site.sigma)) if site.law is None else (site.law, site.sigma)
    return (site.weights * (law.log_constant(site.data, sigma) + site.log_offset)).sum()


def _as_general(whole: Program, cuts: dict[str, list[Any]]) -> Split:
    """The prediction is the variables in `cuts`, and the likelihood is the rest of the trace."""
    (point,), analysis = flow.arguments_of(whole), flow.Flow(whole)
    ambient = Ambient.of(jax.tree.map(blank, cuts))

    def predict(found: _Whole) -> jax.Array:
        outputs = jax.tree.leaves(found)
        return ambient.flatten(jax.tree.map(lambda variable: outputs[analysis.place_of(variable)], cuts))

    def log_fit(whole: Program, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        pairs = zip(jax.tree.leaves(cuts), jax.tree.leaves(ambient.unflatten(prediction)), strict=True)
        given = {
            variable: value.astype(variable.aval.dtype)
            for variable, value in pairs
            if variables_of([variable])
        }
        found = flow.with_values(whole, given, theta)
        return sum((_term(found, name) for name in cuts), jnp.zeros((), theta.dtype))

    function = Program.trace(log_fit, whole, vector(ambient.size), point, effects=False)
    likelihood = General.of(function, ambient, np.zeros(ambient.size, float_dtype()))
    return Split(_slice(whole, predict, effects=True), likelihood, observing.precision_of(()))
