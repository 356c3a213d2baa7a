"""Settings shared by the tests and by the examples in docstrings."""

import jax

jax.config.update("jax_enable_x64", True)
