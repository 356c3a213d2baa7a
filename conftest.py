"""Settings shared by the tests and by the examples in docstrings."""

import gc
import os
import pathlib

import jax
import jax.experimental
import pytest

from tests.quick import optimising

if not hasattr(jax, "enable_x64"):
    # The tests use today's name. Ruff keeps it out of the package.
    jax.enable_x64 = jax.experimental.enable_x64
jax.config.update("jax_enable_x64", True)
# Nearly all the time goes into compiling. So workers, subprocesses and later runs share programs.
CACHE = pathlib.Path(__file__).parent / ".pytest_cache" / "jax"
for name, value in (
    ("compilation_cache_dir", str(CACHE)),
    ("persistent_cache_min_compile_time_secs", 0.2),
):
    value = type(value)(os.environ.setdefault(f"JAX_{name.upper()}", str(value)))
    jax.config.update(f"jax_{name}", value)
if jax.__version_info__ < (0, 11):
    # The older code generator takes half as long, and later versions of JAX test the new one.
    # Splitting a program between threads adds a quarter, and the workers leave no core idle.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
os.environ["MPLBACKEND"] = "agg"
# Each worker needs a gigabyte or two.
MAX_WORKERS = 4


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """With no file named: leave out the slow tests unless `-m` is given, and run in parallel.

    Workers take whole files, since the tests of a file share programs.
    """
    option = config.option
    is_plain_run = not (option.file_or_dir or option.usepdb or hasattr(config, "workerinput"))
    if not (option.file_or_dir or option.markexpr):
        option.markexpr = "not slow"
    if is_plain_run and getattr(option, "numprocesses", 0) is None:
        option.numprocesses, option.dist = min(os.cpu_count() or 1, MAX_WORKERS), "loadfile"
        # Idle BLAS threads spin, and would take the cores of the other workers.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector: the modules stay, and tracing makes many short-lived objects."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="module")
def _around_each_file(request):
    if request.path.name.startswith("test_"):
        yield
        # A process that keeps thousands of programs runs out of memory maps.
        jax.clear_caches()
    else:
        with optimising(False):  # The examples in docstrings are tiny.
            yield
