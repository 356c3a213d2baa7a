"""A fixture for files whose time goes into compiling tiny programs. Import it to use it."""

import jax
import pytest

FLAG = "jax_disable_most_optimizations"


@pytest.fixture(autouse=True, scope="module")
def compile_quickly():
    before = jax.config.read(FLAG)
    jax.config.update(FLAG, True)
    yield
    jax.config.update(FLAG, before)
