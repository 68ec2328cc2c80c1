import os
import subprocess
import sys

import sharded_worker
import torch


def test_uneven_shards_in_real_processes_give_the_answer_of_one(tmp_path):
    """Three, of which one has a hundredth of the rows. The command line's tests have two."""
    size, alone = 3, sharded_worker.fit_all(0, 1)
    command = [sys.executable, sharded_worker.__file__, tmp_path]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    loopback["PYTHONPATH"] = os.pathsep.join(sys.path)
    ranks = [subprocess.Popen([*command, str(rank), str(size)], env=loopback) for rank in range(size)]
    try:
        assert [process.wait(400) for process in ranks] == [0] * size
    finally:
        for process in ranks:
            process.kill()
    shards = [torch.load(tmp_path / f"{rank}.pt") for rank in range(size)]

    for name, wanted in alone.items():
        joined = torch.cat([shard[name]["memberships_"] for shard in shards])
        torch.testing.assert_close(
            joined, wanted["memberships_"], atol=1e-6, rtol=0, msg=lambda text, name=name: f"{name}: {text}"
        )
        for shard in shards:
            assert shard[name]["alpha"] == wanted["alpha"]
            for shared in wanted.keys() & {"item_probs_", "covariate_means_", "pure_subjects_", "cv_.mae"}:
                torch.testing.assert_close(shard[name][shared], wanted[shared], atol=1e-5, rtol=1e-6)
    for shard in shards:
        assert shard["messages"][0] >= shard["messages"][1]  # ten times the rows send no more
        assert "On rank 1: responses has 50 rows" in shard["refusal"]
        for before, after in shard["wrapped"]:
            torch.testing.assert_close(after, before, atol=0, rtol=0)
