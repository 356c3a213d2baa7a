"""A build with a cache, as a process that logs each call of f, and can be made to hang in one.

Its arguments are the cache, the log, the number of threads, and the calls before f hangs.
"""

import itertools
import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxhyper as jh

BOX = [(-1, 1)] * 2


def smooth(x, y):
    return math.exp(x * y)


def build(f, **options):
    return jh.approximate(f, BOX, **{"rtol": 1e-8, "max_samples": 2000} | options)


def main(cache, log, threads, last_call):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    calls, in_order = itertools.count(1), threading.Lock()

    def f(x, y):
        value = smooth(x, y)
        with in_order, open(log, "a") as file:
            file.write(f"{x} {y}\n")
            file.flush()
            if hangs := next(calls) > float(last_call):
                print("hanging", flush=True)
        if hangs:
            threading.Event().wait()
        return value

    workers = ThreadPoolExecutor(int(threads)).map if int(threads) else None
    print(float(build(f, cache=cache, workers=workers)[0](0.3, 0.4)))


if __name__ == "__main__":
    main(*sys.argv[1:])
