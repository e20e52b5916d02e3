"""Arrays with a capacity, as files store them: without the empty slots at the end."""

from typing import Any

import numpy as np


def trimmed(array: Any) -> np.ndarray:
    """With only the first of the rows at the end that are all alike."""
    array = np.asarray(array)
    if array.ndim == 0 or not array.size:
        return array
    rows = array.reshape(len(array), -1)
    differing = np.flatnonzero((rows != rows[-1]).any(1))
    return array[: differing[-1] + 2 if len(differing) else 1]


def padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse: with the last row repeated, or without rows beyond the capacity."""
    if shape and len(array) < shape[0]:
        array = np.concatenate([array, np.broadcast_to(array[-1], (shape[0] - len(array), *array.shape[1:]))])
    return (array[: shape[0]] if shape else array).reshape(shape)
