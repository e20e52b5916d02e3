"""Takes a store's calls into a run, once the model has been found to be the one that made them."""

import secrets

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._active.densities import Densities, Known, in_pieces
from tangentjax._core.stages import stage
from tangentjax._evaluation.dispatch import Dispatcher
from tangentjax._evaluation.store import Store
from tangentjax._target.space.coordinates import Coordinates

_ROUNDINGS = 100
_SAME = 1e-3  # of the noise, which a solver's own jitter may reach


@stage
def _to_user(coordinates: Coordinates, theta: jax.Array) -> jax.Array:
    return jax.vmap(coordinates.to_free)(theta)


@stage
def _from_user(coordinates: Coordinates, flat: jax.Array) -> jax.Array:
    return jax.vmap(coordinates.from_user)(flat)


def is_unchanged(densities: Densities, known: Known, call: Dispatcher) -> bool:
    """By one call, at the point that fits best. No digest of the code could see the files that it reads."""
    best = np.argmax(known.log_fit)
    old, new = known.predictions[best], densities.known(*call(known.theta[best, None])).predictions[0]
    rounding = _ROUNDINGS * densities.model.epsilon * np.abs(old).max()
    change = np.where(np.abs(new - old) <= rounding, 0, new - old)
    if densities.has_noise and np.isfinite(change).all():
        change = densities.whitened(old, known.theta[best], change[None])
    elif densities.model.likelihood.has_prediction:
        change = change / (_SAME * np.abs(old).max() + 1e-300)
    return bool(np.linalg.norm(change) < _SAME)


def recall(densities: Densities, store: Store, call: Dispatcher) -> tuple[Known, int, int]:
    """The calls within the prior, the checks made, and the family to which `call` adds from now on.

    Calls that cannot be checked, because the prior leaves them all out, stay a family of their own.
    """
    (families, flat, predictions), coordinates = store.read(), densities.model.coordinates
    known = densities.nothing
    checked: list[int] = []
    if len(flat):
        theta = densities.wrap(in_pieces(lambda rows: _from_user(coordinates, rows), flat))
        # A parameter that is now fixed must have had that value.
        back = in_pieces(lambda rows: _to_user(coordinates, rows), theta)
        offsets = np.asarray(coordinates.user_domain.offsets(jnp.asarray(back), jnp.asarray(flat)))
        tolerance = _ROUNDINGS * densities.model.epsilon * np.abs(flat).max(0)
        fits = (np.abs(offsets) <= np.maximum(tolerance, 1e-7 * flat.std(0))).all(1)
        fits &= np.isfinite(densities.log_prior(theta))
    for family in np.unique(families):
        rows = np.flatnonzero(fits & (families == family))
        own = densities.known(theta[rows], predictions[rows])
        if np.isfinite(own.log_fit).any():
            if not is_unchanged(densities, own, call):
                raise store.refusal("is of another model: this one gives other values at the same parameters")
            known, checked = known.joined(own), [*checked, int(family)]
    family = checked[0] if checked else secrets.randbits(62)

    def keep(theta: np.ndarray, prediction: np.ndarray) -> None:
        store.add(family, np.asarray(_to_user(coordinates, theta[None]))[0], prediction)

    call.keep = keep
    first = np.sort(np.unique(known.theta, axis=0, return_index=True)[1])
    return Known(*(part[first] for part in known)), len(checked), family
