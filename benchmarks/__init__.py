"""Benchmarks. Each module has a `run()` that returns markdown, printed by `python -m`."""
