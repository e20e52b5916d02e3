import os

import jax
import matplotlib
import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the subprocesses, since the workers fill the cores
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=4)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    longest = ("transforms", "devices", "search", "gradients", "atlas", "models", "chain", "projection")
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest)


@pytest.fixture(scope="session")
def posterior():
    from . import known

    return known.upsample(known.decay_target())
