"""Run a measurement in a fresh process, on this code or on release 0.2.0."""

import functools
import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile

import jax

ROOT = pathlib.Path(__file__).parents[1]
RELEASE = "3073070"


@functools.cache
def _release_folder():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxhyper"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def in_fresh_process(module, function, *args, release=False):
    """`function(*args)` of `benchmarks.<module>`, with no compilation cache.

    The arguments and the result go through JSON.
    """
    paths = [_release_folder().name, str(ROOT)] if release else [str(ROOT)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    script = (
        f"import json, sys; from benchmarks.{module} import {function} as measure; "
        "print(json.dumps(measure(*json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-P", "-c", script, json.dumps(args)]
    output = subprocess.check_output(command, text=True, env=environment, cwd=ROOT)
    return json.loads(output.splitlines()[-1])


def least_in_turns(measurements, rounds):
    """The least of each number that each measurement gives.

    They take turns, since the machine's speed drifts.
    """
    results = [[measure() for measure in measurements] for _ in range(rounds)]
    return jax.tree.map(lambda *numbers: min(numbers), *results)
