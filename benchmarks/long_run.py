"""The harness's peak memory at 10,000 and 100,000 episodes."""

import os
import subprocess
import sys
import tempfile

from common import arguments, publish

from dacbf_gym.harness.report.tables import TextTable

BENCH = (
    "bench --layout random-16 --policy random --filter none fixed-high --no-shield --max-steps 2"
)


def peak_megabytes(episodes: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "dacbf_gym",
            *BENCH.split(),
            "--out",
            folder,
            "--episodes",
            str(episodes // 2),
        ]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"dacbf bench failed with status {status}")
    return usage.ru_maxrss / 1e3


def main() -> None:
    options = arguments(__doc__)
    peak_megabytes(2)  # compiling would set the peak
    rows = [[f"{count:,}", f"{peak_megabytes(count):.0f}"] for count in (10_000, 100_000)]
    method = f"The peak resident memory of the largest process of `dacbf {BENCH}`, report included."
    publish(
        options, "long_run", "Memory of long runs", method, TextTable(["episodes", "MB"], rows, 0)
    )


if __name__ == "__main__":
    main()
