"""nautilus's networks, trained in JAX, for a run that would otherwise take many hours.

On GW150914 nine tenths of its time go to scikit-learn's `MLPRegressor`. The layers, optimiser, batches and
stopping rule here are the same, but in single precision, and a step is about four times as quick.
"""

import contextlib
import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import optax

from .common import cores

BATCH = 200
Layers = list[tuple[np.ndarray, np.ndarray]]


def output(layers: Layers, x):
    for weights, biases in layers[:-1]:
        x = x @ weights + biases
        x = x * (x > 0)
    return x @ layers[-1][0][:, 0] + layers[-1][1]


@partial(jax.jit, static_argnames="adam")
def epoch(adam: optax.GradientTransformation, layers: Layers, state, batches, count: int):
    """The first `count` batches. A row holds the inputs, the target, and a one unless it is padding."""

    def step(index, carry):
        layers, state, total = carry
        x, y, used = batches[index, :, :-2], batches[index, :, -2], batches[index, :, -1]
        loss, slope = jax.value_and_grad(
            lambda at: (used * (output(at, x) - y) ** 2).sum() / (2 * used.sum())
        )(layers)
        updates, state = adam.update(slope, state)
        return optax.apply_updates(layers, updates), state, total + loss * used.sum()

    return jax.lax.fori_loop(0, count, step, (layers, state, np.float32(0)))


def train(
    adam: optax.GradientTransformation, x: np.ndarray, y: np.ndarray, settings: dict, seed: int
) -> Layers:
    rng = np.random.default_rng(seed)
    layers = [
        tuple((rng.uniform(-1, 1, shape) * np.sqrt(6 / (m + n))).astype(np.float32) for shape in ((m, n), n))
        for m, n in itertools.pairwise((x.shape[1], *settings["hidden_layer_sizes"], 1))
    ]
    rows, count = np.column_stack([x, y, np.ones(len(y))]).astype(np.float32), -(-len(y) // BATCH)
    padded = np.zeros((BATCH << (count - 1).bit_length(), rows.shape[1]), np.float32)  # few shapes to compile
    state, losses = adam.init(layers), []
    for _ in range(settings["max_iter"]):
        padded[: len(y)] = rows[rng.permutation(len(y))]
        layers, state, loss = epoch(adam, layers, state, padded.reshape(-1, BATCH, rows.shape[1]), count)
        losses.append(float(loss))
        if len(losses) - 1 - np.argmin(losses) > settings["n_iter_no_change"]:
            break
    return jax.tree.map(np.asarray, layers)


class Network(NamedTuple):
    layers: Future

    def predict(self, x: np.ndarray) -> np.ndarray:
        return output(self.layers.result(), x.astype(np.float32)).astype(float)


@contextlib.contextmanager
def quick_networks() -> Iterator[None]:
    adam = optax.adam(np.float32(1e-2))
    with (
        ThreadPoolExecutor(cores()) as threads,
        mock.patch("nautilus.neural.train_network", lambda *job: Network(threads.submit(train, adam, *job))),
    ):
        yield
