import contextlib
import gc
import logging
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Nearly all of the tests' time goes into compiling tiny problems.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know
    # As the solver chooses for itself outside jit. It halves the time for the tests under jit.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# JAX keeps millions of objects from its traces, which each full collection would walk again.
gc.set_threshold(100_000, 50, 1000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The folder of public benchmarks, which is no part of the project."""
    folder = Path(os.environ.get("MTNSDP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the benchmark data is absent; set MTNSDP_DATA to its folder")
    return folder


@pytest.fixture
def compilations(caplog):
    """A context that gives the list of what XLA compiled inside it."""

    @contextlib.contextmanager
    def record():
        found = []
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            yield found
        found += [message for message in caplog.messages if message.startswith("Compiling")]

    return record
