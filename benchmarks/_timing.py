"""Timing and table helpers that the benchmarks share."""

import time

import jax


def timed(function):
    """Call `function()` once and wait for JAX to finish. Returns `(result, seconds)`."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def warm_time(function, repeats=5):
    """The least time of `repeats` calls, after one call that is not timed."""
    timed(function)
    return min(timed(function)[1] for _ in range(repeats))


def in_turns(functions, rounds=10, repeats=3):
    """The `warm_time` of each function. They take turns, since the machine's speed drifts."""
    times = [[warm_time(each, repeats) for each in functions] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


def first_and_warm(function, repeats=5):
    """Returns `(result, seconds of the first call, least seconds of the later calls)`."""
    result, first = timed(function)
    return result, first, min(timed(function)[1] for _ in range(repeats))


def format_time(seconds):
    """Three significant digits, in a unit that suits."""
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def table(header, rows):
    """A markdown table whose columns line up in plain text too."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
