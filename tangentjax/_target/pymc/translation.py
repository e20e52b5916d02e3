"""A PyMC model as a NumPyro program of the same density, from which the rest is read as for any other."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from pytensor.graph.traversal import ancestors

from tangentjax._core.trees import float_dtype
from tangentjax._target.pymc import any_law, graphs, known_laws
from tangentjax._target.pymc.known_laws import Recipe

# A deterministic variable is kept unasked if it has at most this many entries, or times the free ones.
_FEW_ENTRIES, _TIMES_THE_FREE = 100, 4


class _Computed:
    """Some of the model's graphs, as one function of its variables' values. Constants stay in NumPy."""

    def __init__(self, outputs: Sequence[Any], places: dict[Any, Any], owner: str) -> None:
        self._varies = [graphs.reads(output, places) for output in outputs]
        moving = [output for output, varies in zip(outputs, self._varies, strict=True) if varies]
        fixed = [output for output, varies in zip(outputs, self._varies, strict=True) if not varies]
        parents = [x for x in ancestors(moving, places) if x in places]
        self._names, self._constants = [x.name for x in parents], graphs.evaluated(fixed) if fixed else []
        if moving:
            inner = graphs.replaced(moving, {parent: places[parent] for parent in parents})
            self._function = graphs.in_jax([places[parent] for parent in parents], inner, owner)

    def __call__(self, values: dict[str, Any]) -> list[Any]:
        moving = iter(self._function(*(values[name] for name in self._names)) if any(self._varies) else ())
        fixed = map(
            np.array, self._constants
        )  # copies, since JAX keeps an array in the precision it first had
        return [next(moving) if varies else next(fixed) for varies in self._varies]


def _law(recipe: Recipe, parameters: list[Any], shape: tuple[int, ...]) -> Any:
    if recipe.is_known:
        parameters = [
            np.asarray(x, float) if isinstance(x, np.ndarray) else jnp.asarray(x, float) for x in parameters
        ]
    law = recipe.make(*parameters)
    return law.expand(shape[: len(shape) - law.event_dim])


def _refuse_discrete(model: Any) -> None:
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            cure = (
                "It stands for missing counts, so leave those points out of `observed`."
                if variable.name.endswith("_unobserved")
                else "Sum over it, with pm.Mixture or a pm.Potential of a logsumexp."
            )
            raise ValueError(
                f"The PyMC variable {variable.name!r} is discrete, but parameters must be continuous. {cure}"
            )
    if not model.free_RVs:
        raise ValueError(
            "`model` has no free variable, so there is nothing to sample. Check what is `observed`."
        )


def _recorded(model: Any, var_names: Sequence[str] | None) -> list[Any]:
    """The deterministic variables that may be kept."""
    if var_names is None:
        return list(model.deterministics)
    var_names = [var_names] if isinstance(var_names, str) else var_names
    known = [x.name for x in (*model.deterministics, *model.free_RVs)]
    if unknown := [name for name in var_names if name not in known]:
        raise ValueError(f"`var_names` lists {unknown[0]!r}, which the model lacks. Use some of {known}.")
    return [x for x in model.deterministics if x.name in var_names]


class Translation:
    """Call it under NumPyro's handlers. All after the free variables is one graph, which shares its work."""

    def __init__(self, model: Any, var_names: Sequence[str] | None) -> None:
        _refuse_discrete(model)
        self.names = [variable.name for variable in model.free_RVs]
        observed, recorded = model.observed_RVs, _recorded(model, var_names)
        data = graphs.evaluated([model.rvs_to_values[x] for x in observed]) if observed else []
        self._data = {x.name: values for x, values in zip(observed, data, strict=True)}
        self._shapes = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
        self._shapes |= {name: values.shape for name, values in self._data.items()}
        places = {x: graphs.placeholder(x, self._shapes[x.name]) for x in model.basic_RVs}

        def recipe_for(variable: Any, is_free: bool) -> Recipe:
            known = variable, model.rvs_to_transforms[variable], is_free
            return known_laws.recipe_for(*known) or any_law.recipe_for(*known, self._shapes, set(places))

        # A variable has more ancestors than any of its parents.
        free = sorted(model.free_RVs, key=lambda x: sum(each in places for each in ancestors([x])))
        self._free = [
            (x.name, recipe := recipe_for(x, True), _Computed(recipe.parameters, places, repr(x.name)))
            for x in free
        ]
        self._observed = {x.name: recipe_for(x, False) for x in observed}
        self._factors, self._recorded = [x.name for x in model.potentials], [x.name for x in recorded]
        outputs = [each for recipe in self._observed.values() for each in recipe.parameters]
        self._rest = _Computed([*outputs, *model.potentials, *recorded], places, "the model")
        entries = sum(math.prod(self._shapes[name]) for name in self.names)
        self._most_entries = max(_FEW_ENTRIES, _TIMES_THE_FREE * entries) if var_names is None else math.inf

    def __call__(self) -> None:
        values = {name: np.array(data) for name, data in self._data.items()}
        for name, recipe, parameters in self._free:
            values[name] = numpyro.sample(name, _law(recipe, parameters(values), self._shapes[name]))
        rest = iter(self._rest(values))
        for name, recipe in self._observed.items():
            law = _law(recipe, [next(rest) for _ in recipe.parameters], self._shapes[name])
            numpyro.sample(name, law, obs=values[name])
        for name in self._factors:
            numpyro.factor(name, jnp.sum(next(rest)))
        for name, value in zip(self._recorded, rest, strict=True):
            if 0 < np.size(value) <= self._most_entries:
                numpyro.deterministic(name, jnp.asarray(value, float_dtype()))
