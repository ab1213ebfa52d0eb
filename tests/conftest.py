import gc
import importlib.metadata
import os
from pathlib import Path

# Most of the suite's time goes to compiling, so it compiles without optimising, unless
# BSSM_OPTIMISE is set, and keeps the programs for the next run.
if not os.environ.get("BSSM_OPTIMISE"):
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    flags.append("--xla_cpu_parallel_codegen_split_count=1")
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
        # This XLA drops barriers before it fuses, and then copies long formulas into every kernel
        # that reads them. Its analysis of loops is slow too. Together they triple its time.
        passes = "cse_barrier_expander,simplify-while-loops,while-loop-invariant-code-motion"
        passes += ",small-while-loop-hoisting"  # A loop with a barrier cannot be one kernel.
        flags.append(f"--xla_disable_hlo_passes={passes}")
    os.environ["XLA_FLAGS"] = " ".join(flags)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import instances
import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

gc.set_threshold(100_000)  # Tracing makes many objects, and each collection searches them.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Runs the test in each precision, as JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def tol(dtype):
    """The accuracy to expect of x on a well-conditioned problem of size 1."""
    return 2e-4 if dtype == np.float32 else 1e-7


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    if not instances.DATA.is_dir():
        pytest.skip("the public instances are absent; set BSSM_DATA")
    return instances


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
