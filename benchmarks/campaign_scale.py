"""Time and peak memory of the F-16 dispersion campaign as it grows, and as workers are added.

    python benchmarks/campaign_scale.py [--cases 1000 10000] [--speedup 2000] [--report]

Each figure covers a whole `dmsim run`, from starting Python to printing the summary.
"""

import argparse
import re
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

import dmsim

ROOT = Path(__file__).resolve().parents[1]
MEGABYTE = 1e6


class Figures(NamedTuple):
    seconds: float
    main_mb: float
    worker_mb: float
    result_mb: float


def measure(cases: int, workers: int, report: bool, watch: bool = True) -> Figures:
    text = (ROOT / "campaigns" / "f16_dispersion.toml").read_text()
    text = re.sub(r"(?m)^count = \d+", f"count = {cases}", text)
    with tempfile.TemporaryDirectory() as folder:
        campaign, out = Path(folder, "scale.toml"), Path(folder, "scale.nc")
        campaign.write_text(text.replace("../models", (ROOT / "models").as_posix()))
        command = [sys.executable, "-m", "dmsim", "run", str(campaign), "--out", str(out)]
        command += ["--workers", str(workers), "--report" if report else "--no-report"]
        started = time.perf_counter()
        main, worker = peak_memory(command, Path(folder, "log"), watch)
        seconds = time.perf_counter() - started
        if not (dmsim.open_results(out)["status"] == "ok").all():
            raise SystemExit("Some cases have no answer, so the time would mislead.")
        return Figures(seconds, main / MEGABYTE, worker / MEGABYTE, out.stat().st_size / MEGABYTE)


def peak_memory(command: list[str], log: Path, watch: bool) -> tuple[int, int]:
    """Run a command, and give the peak resident bytes of its process and of its largest child."""
    main = worker = 0
    with log.open("w") as file, psutil.Popen(command, stdout=file, stderr=file) as process:
        children: list[psutil.Process] = []
        looked = 0.0
        while watch and process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                if time.monotonic() - looked > 1:  # Listing processes is slow.
                    children, looked = process.children(), time.monotonic()
                main = max(main, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in children)])
            time.sleep(0.03)
    if process.returncode:
        raise SystemExit(log.read_text())
    return main, worker


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, nargs="*", default=[1000, 10000])
    parser.add_argument(
        "--speedup", type=int, default=2000, help="cases to compare 1 and 2 workers on; 0 skips it"
    )
    parser.add_argument("--report", action="store_true", help="also write each dashboard")
    arguments = parser.parse_args(argv)

    print("| Cases | Time, s | Main process, MB | Each worker, MB | Result, MB |")
    print("|---|---|---|---|---|")
    figures = {}
    for cases in arguments.cases:
        figures[cases] = seconds, *sizes = measure(cases, 2, arguments.report)
        memory = " | ".join(f"{size:.0f}" for size in sizes)
        print(f"| {cases:,} | {seconds:.1f} | {memory} |", flush=True)
    if len(arguments.cases) > 1:
        few, many = min(arguments.cases), max(arguments.cases)
        small, large = figures[few], figures[many]
        print(
            f"\n{many / few:g} times the cases take {large.seconds / small.seconds:.1f} times as "
            f"long. The main process grows by {large.main_mb - small.main_mb:.0f} MB, and the "
            f"result by {large.result_mb - small.result_mb:.0f} MB."
        )
    if arguments.speedup:
        # Watching the memory would take time from the second worker only, so it is left off.
        timed = partial(measure, arguments.speedup, report=arguments.report, watch=False)
        pairs = [(timed(1).seconds, timed(2).seconds) for _ in range(3)]
        listed = "; ".join(f"{one:.1f} s against {two:.1f} s" for one, two in pairs)
        ratio = statistics.median(one / two for one, two in pairs)
        print(f"\nTwo workers are {ratio:.2f} times as fast as one, as the median of: {listed}.")


if __name__ == "__main__":
    main()
