#!/usr/bin/env python3
"""Checks that months of daily CSKs leave the store, the memory, a start and the rate of writing flat.

It builds and runs benches/soak.rs, which has the real control plane, pipeline and embedded store on a
virtual clock. That program stops if a key's index goes back, or a bridged stream's SSRC comes again.
"""

import argparse
import json
import pathlib
import statistics
import subprocess
import tempfile
from typing import NamedTuple

from lib.gateway import check

ROOT = pathlib.Path(__file__).resolve().parent.parent
FIRST_MONTH = 30
MIB = 1 << 20

Sample = dict[str, int]


class Figure(NamedTuple):
    """A figure is flat if its late median is within `factor` times its early one, plus `slack`."""

    field: str
    title: str
    unit: int
    factor: float
    slack: int


FIGURES = [
    Figure("index_rows", "index rows", 1, 1.1, 20),
    Figure("row_bytes", "rows, KiB", 1024, 1.15, 0),
    # The database grows its file in large steps.
    Figure("file_bytes", "file, KiB", 1024, 1.5, MIB),
    Figure("memory_bytes", "memory, KiB", 1024, 1.15, 4 * MIB),
    Figure("start_memory_bytes", "at start, KiB", 1024, 1.25, 2 * MIB),
    # Time is at the mercy of whatever else the machine does.
    Figure("start_ms", "start, ms", 1, 1.5, 200),
    Figure("written_per_day", "KiB a day", 1024, 1.15, 0),
]


def build(release: bool) -> str:
    command = ["cargo", "build", "--bench", "soak", "--message-format", "json-render-diagnostics"]
    command += ["--release"] if release else []
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    messages = [json.loads(line) for line in output.splitlines()]
    return next(it["executable"] for it in messages if it.get("executable") and it["target"]["name"] == "soak")


def run(command: list[str]) -> list[Sample]:
    samples = []
    print("  day" + "".join(f"{figure.title:>15}" for figure in FIGURES), flush=True)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
        for line in driver.stdout:
            sample = json.loads(line)
            samples.append(sample)
            print(f"{sample['day']:5}" + "".join(f"{sample[it.field] // it.unit:15}" for it in FIGURES), flush=True)
    check("no index went back, and no stream's SSRC came again", driver.returncode, 0)
    return samples


def judge(samples: list[Sample]) -> None:
    last = samples[-1]
    check(f"pruned keys were put again: {last['returns']} times, among {last['packets']} packets", last["returns"] > 0, True)
    settled = [sample for sample in samples if sample["day"] >= FIRST_MONTH]
    third = max(1, len(settled) // 3)
    for figure in FIGURES:
        # Two or three samples have no median that one stall could not move, and a stall only lengthens a start.
        typical = min if figure.field == "start_ms" and third <= 3 else statistics.median
        early, late = (typical(it[figure.field] for it in part) for part in (settled[:third], settled[-third:]))
        name = f"flat after the first month: {figure.title}, {early / figure.unit:.0f} and then {late / figure.unit:.0f}"
        check(name, late <= early * figure.factor + figure.slack, True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=5000)
    parser.add_argument("--days", type=int, default=200)
    parser.add_argument("--sample-days", type=int, default=5)
    parser.add_argument("--spk-days", type=int, help="replace the SPK this often; with under 1,000 users, its marks take over a month to reach their bound")
    parser.add_argument("--release", action="store_true", help="build with optimisation")
    options = parser.parse_args()
    if options.users < 1 or options.sample_days < 1 or options.days < FIRST_MONTH + 2 * options.sample_days:
        parser.error("it takes a user, and two samples after the first month")
    with tempfile.TemporaryDirectory() as folder:
        command = [build(options.release), f"--folder={folder}", f"--users={options.users}", f"--days={options.days}"]
        command += [f"--sample-days={options.sample_days}"]
        command += [f"--spk-days={options.spk_days}"] if options.spk_days else []
        judge(run(command))


if __name__ == "__main__":
    main()
