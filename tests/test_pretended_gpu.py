"""The branches for CUDA, on a machine that has none. The pretence changes torch for good, so each test is a process."""

import subprocess
import sys

import pytest
import torch
from samples import ROOT

pytestmark = pytest.mark.skipif(torch.backends.cuda.is_built(), reason="run scripts/check_gpu.py on the real one")


def pretended(script, *arguments):
    command = [sys.executable, ROOT / "tests" / "pretend_gpu.py", ROOT / script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_fits_scoring_the_layer_the_callback_and_the_commands_agree_with_the_cpu():
    output = pretended("scripts/check_gpu.py", "--quick")
    assert all(
        name in output
        for name in ("gaussian, bayes", "sparse scoring", "trust", "layer", "encoder", "callback", "commands")
    )
    assert "Every case agrees" in output


@pytest.mark.parametrize(
    "checks",
    [
        "the_pretence launches_and_waits no_sum_is_in_an_unfixed_order data_that_fit_are_sent_once",
        "counts_larger_than_the_device_stream the_estimate_bounds_the_peak",
    ],
)
def test_a_fit_asks_no_more_of_a_gpu_than_it_should(checks):
    pretended("tests/gpu_worker.py", *checks.split())
