import gc
import os
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):  # workers would otherwise fight over the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

# With more ranks than cores, sharded fits take a third less time if gloo's threads cannot preempt them on waking.
with suppress(AttributeError, OSError):  # Linux only; child processes inherit it
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which belong to other people and are not part of the project."""
    folder = Path(os.environ.get("TORCHGOM_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; set TORCHGOM_TEST_DATA to their folder")
    return folder


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_pretended_gpu.py", "test_sharding.py"))
    gc.freeze()  # the libraries are loaded by now, and no later collection need walk through them
    gc.set_threshold(20_000)
