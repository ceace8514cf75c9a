"""What a whole process costs, from start to exit."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).parents[2]
PGRL_MM = ("-m", "pgrl_mm_cli")
_MB = 2**20 if sys.platform == "darwin" else 2**10  # of ru_maxrss


def cost_of(arguments: list[Any], cache: Path, checkout: Path = CHECKOUT) -> dict[str, float]:
    """Run Python with these arguments, on this checkout and cache. Return its times and its peak memory."""
    with tempfile.TemporaryDirectory() as packages:
        for name, folder in (("pgrl_mm", "pgrl_mm"), ("pgrl_mm_cli", "cli")):
            Path(packages, name).symlink_to(checkout.resolve() / folder)
        environment = os.environ | {"PYTHONPATH": packages, "PGRL_MM_CACHE": str(cache)}
        command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
        with subprocess.Popen(command, env=environment, cwd=packages, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return {"seconds": seconds, "cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_mb": usage.ru_maxrss // _MB}
