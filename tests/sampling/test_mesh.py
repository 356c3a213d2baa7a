import json
import pathlib
import socket
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expi

pytestmark = pytest.mark.slow

WORKER = pathlib.Path(__file__).with_name("mesh_worker.py")
C = 0.7


def run_workers(*argument_lists):
    workers = [
        subprocess.Popen([sys.executable, WORKER, *arguments], stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [json.loads(next(s for s in text.splitlines() if s[:1] == "{")) for text in outputs]


def check_value_and_gradient(result):
    value = (expi(2 * C) - np.log(2 * C) - np.euler_gamma) / C
    np.testing.assert_allclose(result["value"], value, rtol=1e-10)
    np.testing.assert_allclose(result["gradient"], np.expm1(2 * C) / C**2 - value / C, rtol=1e-9)


def test_two_devices():
    (result,) = run_workers([])
    check_value_and_gradient(result)
    # The backward pass samples the last factor again, after `info` is made.
    assert result["total"] <= result["own"] < 1.1 * result["total"]


def test_two_processes_each_take_half_of_the_samples():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    results = run_workers([port, "0"], [port, "1"])
    for result in results:
        check_value_and_gradient(result)
        assert 0.45 < result["own"] / result["total"] < 0.55
