import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import settings

# Compiling is most of the suite's time. This spares the optimiser on the models and on the tests' own `jit`.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the subprocesses, since the workers fill the cores
gc.set_threshold(200_000, 50, 100)  # JAX's caches grow large, and each full collection walks them
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=4)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    longest = ("transforms", "devices", "search", "gradients", "atlas", "models", "chain", "projection")
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so workers and subprocesses share one fresh cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    for name, value in {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session")
def posterior():
    from . import known

    return known.upsample(known.decay_target())
