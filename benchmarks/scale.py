"""Time, the client's memory and the number of files, as a study grows tenfold; and the time of `--help`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import report

JOB = 'problem = { name = "linear", dim = 2, beta = 2.5 }\nmethod = { name = "sus", samples = 100, p0 = 0.25 }'


def measure(*arguments: str) -> tuple[float, float]:
    """Seconds, and the peak GB of the largest process."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "rarehpc", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main(folder: Path) -> bool:
    (folder / "job.toml").write_text(JOB)
    seconds, met = [], []
    for count in 10_000, 100_000:
        store = folder / f"{count}.zarr"
        took, memory = measure(
            "run", f"{folder}/job.toml", f"--store={store}", f"--set=repetitions={count}", "--workers=2"
        )
        files = len(list(store.rglob("*")))
        print(f"{count} repetitions: {took:.0f} s, {memory:.2f} GB, {files} files")
        seconds.append(took)
    met.append(
        report("time for ten times the repetitions", seconds[1] / seconds[0], "<= 11", seconds[1] <= 11 * seconds[0])
    )
    met += [report("peak GB", memory, "< 1", memory < 1), report("files", files, "< 2000", files < 2000)]
    help_seconds = min(measure("--help")[0] for _ in range(5))
    return all([*met, report("seconds for --help", help_seconds, "< 0.5", help_seconds < 0.5)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
