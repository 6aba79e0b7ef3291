"""Several devices and processes. Their number is fixed at start-up, so each test runs a program."""

import os
import socket
import subprocess
import sys

import jax
import pytest

import cfilt
from support.calls import DATA, model
from support.running import ROOT


def assert_passes(checks, processes=1):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"env": direct | {"PYTHONPATH": str(ROOT)}, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, ROOT / "tests" / "support" / "on_devices.py", checks]
    ranks = [[address, str(rank)] for rank in range(processes)] if processes > 1 else [[]]
    workers = [subprocess.Popen([*command, *rank], **options) for rank in ranks]
    try:
        printed = [worker.communicate(timeout=600)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [lines.split()[-1:] for lines in printed] == [["passed"]] * processes


@pytest.mark.slow
@pytest.mark.parametrize(
    "checks",
    [
        "vmap_over_data,vmap_over_parameters,gradient_of_each",
        "shard_map_over_data,shard_map_over_parameters,vmap_on_an_automatic_axis",
        "study_under_a_mesh,failures_of_a_study,fit_under_a_mesh",
    ],
)
def test_on_four_devices(checks):
    assert_passes(checks)


@pytest.mark.slow
def test_on_two_processes_with_two_devices_each():
    assert_passes("study_on_devices,fit_on_devices,vmap_over_data", processes=2)


def test_devices_that_are_not_the_meshs_are_refused():
    with (
        jax.set_mesh(jax.make_mesh((1,), ("rows",))),
        pytest.raises(ValueError, match="devices is not supported with shard_map, or with a jax"),
    ):
        cfilt.fit(model, cfilt.Positive(1.0), DATA, devices=2 * jax.devices())
