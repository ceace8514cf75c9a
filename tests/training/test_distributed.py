"""Two gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pgrl_mm
from tests.helpers import COMMAND, python
from tests.training.test_faults import finished_epochs, wait_for

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}
SPY = """
import hashlib, os, sys
from pathlib import Path
import pgrl_mm
from pgrl_mm.workflows.train import job

judge = job.judge_training_set

def record(trainer, defended, dataset):
    arrays = [*defended.network.to_arrays().values(), defended.verdicts.suspect, defended.verdicts.score]
    with open("digests-" + os.environ["RANK"], "a") as stream:
        print(hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest(), file=stream)
    return judge(trainer, defended, dataset)

job.judge_training_set = record
pgrl_mm.train(modality="image", attack="pattern", limit=800, epochs=12, out="run")
quick = {"lcv": {"warmup_steps": 2}, "esti": {"seed_steps": 2}}
for name in ("lcv", "asd", "vab", "pipd", "esti", "abl"):
    pgrl_mm.train(sys.argv[1], defense=name, epochs=4, out=name, defense_settings=quick)
try:
    pgrl_mm.train(sys.argv[1], defense="dbd", out="refused")
except pgrl_mm.PgrlError as error:
    print(error)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_ranks_end_with_the_same_weights_statistics_and_verdicts(folders):
    Path("spy.py").write_text(SPY)
    launch = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    output = python("-m", "torch.distributed.run", *launch, "spy.py", folders["image"], **LOOPBACK)
    digests = Path("digests-0").read_text()
    assert digests == Path("digests-1").read_text()
    assert len(digests.split()) == 7
    assert "dbd cannot run on several processes" in output
    metrics = pgrl_mm.load("run").metrics
    assert metrics["acc"] > 0.9
    assert metrics["asr"] < 0.1


def test_a_dead_rank_ends_the_job_with_an_error(folders):
    group = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    command = [*COMMAND, "train", "--data", folders["image"], "--epochs", "100000", "--defense", "none", "--out", "run"]
    ranks = [
        subprocess.Popen(command, env=os.environ | group | {"RANK": rank}, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        wait_for(lambda: finished_epochs("run") > 0, ranks[0])
        ranks[1].kill()
        errors = ranks[0].communicate(timeout=60)[1]
        assert ranks[0].returncode == 2
        assert "Lost contact with another process" in errors
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()
