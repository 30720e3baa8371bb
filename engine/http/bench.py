"""Measures the Python example through a gateway, beside `alea submit` and `alea tail`.

Each round starts a fresh cluster. Both sides submit the same file, and then read the same
part of the log. Which side goes first alternates. Times are of whole processes.
"""

import argparse
import filecmp
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from testbed import ROOT, log_length, testbed

EXAMPLE = [sys.executable, str(ROOT / "examples/python/alea.py")]
SIDES = ("alea", "python")
TASKS = ("submit", "tail")
# Every replica keeps both sides' transactions, on this machine's disk.
INPUT_BYTES_MAX = 400_000_000


def seconds(command: Sequence[str], source: Path, sink: Path, settings: dict[str, str]) -> float:
    with source.open("rb") as stdin, sink.open("wb") as stdout:
        began = time.perf_counter()
        done = subprocess.run(
            command,
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.PIPE,
            env=os.environ | settings,
            check=False,
        )
        taken = time.perf_counter() - began
    if done.returncode != 0:
        raise SystemExit(f"error: {' '.join(command)} failed\n{done.stderr.decode()}")
    return taken


def measure(options: argparse.Namespace, order: Sequence[str]) -> dict[tuple[str, str], float]:
    """Transactions per second, by task and side."""
    alea, count = options.alea, options.transactions
    rates, nowhere = {}, Path(os.devnull)
    with testbed(alea) as bed:
        lines, state = bed.directory / "input", bed.directory / "position"
        with lines.open("wb") as file:
            file.writelines(b"%0*d\n" % (options.tx_size, number) for number in range(count))
            os.fsync(file.fileno())
        settings = {"ALEA_CONFIG": bed.client, "ALEA_URL": bed.gateway_url, "ALEA_TOKEN": bed.token}
        commands = {
            ("submit", "alea"): [str(alea), "submit"],
            ("submit", "python"): [*EXAMPLE, "submit", str(options.connections)],
            ("tail", "alea"): [str(alea), "tail", "--from=0", f"--count={2 * count}"],
            ("tail", "python"): [*EXAMPLE, "follow", str(state), str(2 * count)],
        }
        for task, moved in zip(TASKS, (count, 2 * count), strict=True):
            for side in order:
                rates[task, side] = moved / seconds(commands[task, side], lines, nowhere, settings)
        # Once more and untimed, to check what was read.
        state.unlink()
        for side in SIDES:
            seconds(commands["tail", side], nowhere, bed.directory / side, settings)
        is_same = filecmp.cmp(bed.directory / "alea", bed.directory / "python", shallow=False)
        if not is_same or log_length(alea, bed) != 2 * count:
            raise SystemExit("error: the two sides did not order or read the same transactions")
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alea", type=Path, default=ROOT / "target/release/alea")
    parser.add_argument("--transactions", type=int, default=1_500_000, help="for each side")
    parser.add_argument("--tx-size", type=int, default=250)
    parser.add_argument("--connections", type=int, default=48, help="of the Python program")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    options.alea = options.alea.resolve()
    if not options.alea.is_file():
        parser.error(f"{options.alea} is missing; run cargo build --release")
    if min(options.transactions, options.tx_size, options.connections, options.rounds) < 1:
        parser.error("every number must be at least 1")
    if options.transactions * (options.tx_size + 4) > INPUT_BYTES_MAX:
        parser.error(f"that is over {INPUT_BYTES_MAX:,} bytes; give fewer --transactions")

    def show(label: str, task: str, native: float, python: float, ratio: float) -> None:
        print(f"{label:<8}{task:<8}{native:>12,.0f}{python:>14,.0f}{ratio:>8.0%}", flush=True)

    print(f"{'round':<8}{'task':<8}{'alea tx/s':>12}{'python tx/s':>14}{'ratio':>8}")
    rows: dict[str, list[tuple[float, float, float]]] = {task: [] for task in TASKS}
    for number in range(options.rounds):
        rates = measure(options, SIDES[::-1] if number % 2 else SIDES)
        for task in TASKS:
            native, python = rates[task, "alea"], rates[task, "python"]
            rows[task].append((native, python, python / native))
            show(str(number + 1), task, *rows[task][-1])
    for task in TASKS:
        show("median", task, *map(statistics.median, zip(*rows[task], strict=True)))


if __name__ == "__main__":
    main()
