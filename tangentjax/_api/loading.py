"""A posterior from a file, with its target's functions if they are given."""

import os
from typing import Any

from tangentjax._api import limits
from tangentjax._api.posterior import Posterior
from tangentjax._core.batching import Batcher
from tangentjax._core.trees import float_dtype
from tangentjax._output import atlas_format, files
from tangentjax._target.target import Target, bind
from tangentjax._tracing.precision import exported, in_float64


def load(path: str | os.PathLike[str], target: Target | None = None) -> Posterior:
    """Reads what `Posterior.save` wrote. It runs no code from the file.

    Args:
        path: The file.
        target: Needed for `best_fit`, `predict`, `plot_fit`, `with_prior` and the data in `to_arviz`, and to
            use the atlas again (`draw`, `log_density`) when that relies on the target's functions: a prior
            that is not flat, noise that is not plain Gaussian, or weights from the model itself.
    """
    fields = files.read(path)
    if target is None or fields["_made_by"] == "derive":
        return Posterior(**fields, _model=None)
    if fields["_flat"].dtype.itemsize <= float_dtype().itemsize:
        return _attached(fields, target)
    with in_float64(everywhere=True):
        return exported(_attached(fields, target))


def _attached(fields: dict[str, Any], target: Target) -> Posterior:
    if fields["_atlas"] is None:
        model = files.model_for(target, fields["_layout"], fields["_domain"])
        fields |= {} if model is None else {"_computed": model.coordinates.derived}
        return Posterior(**fields, _model=model)
    atlas = atlas_format.in_working_precision(fields["_atlas"])
    table = files.stand_in_table(atlas, target) if target._alpha is None and not atlas.true_share else None
    model = bind(target, files.layout_for(target, fields["_layout"]), table)
    fields |= {
        "_atlas": files.reattach(atlas, model),
        "_layout": model.layout,
        "_computed": model.coordinates.derived,
    }
    return Posterior(**fields, _model=limits.fit_passes(model, Batcher()))
