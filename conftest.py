"""Settings shared by the tests and by the examples in docstrings."""

import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "agg"
# Each worker needs a gigabyte or two.
MAX_WORKERS = 4


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite in parallel, by files, since the tests of a file share programs."""
    option = config.option
    is_plain_run = not (option.file_or_dir or option.usepdb or hasattr(config, "workerinput"))
    if is_plain_run and getattr(option, "numprocesses", 0) is None:
        option.numprocesses, option.dist = min(os.cpu_count() or 1, MAX_WORKERS), "loadfile"
        # Idle BLAS threads spin, and would take the cores of the other workers.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs(request):
    """A process that keeps thousands of programs runs out of memory maps."""
    yield
    if request.path.name.startswith("test_"):
        jax.clear_caches()
