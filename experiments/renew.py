"""Measure the manual's tables again, and write them into its pages. All of them take about an hour on two cores.

    python experiments/renew.py --data DIR [--only TEXT ...]

A measured table stands right under an `sh` block, whose commands print its rows. They run with `--data` in the place of
DIR, pinned to one core, and as many tables are measured at once as there are cores. A table whose command fails is left
as it was. Needs Linux, a C compiler, and for the table of GPU launches the `cuda` extra.
"""

import argparse
import os
import queue
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
MEASURED = re.compile(r"```sh\n(?P<commands>(?:python .*\n)+)```\n\n(?P<rows>(?:\|.*\n)+)")


class Table(NamedTuple):
    page: Path
    commands: str  # a line each


def tables_in(folder: Path) -> list[Table]:
    return [
        Table(page, found["commands"])
        for page in sorted(folder.glob("*.md"))
        for found in MEASURED.finditer(page.read_text(encoding="utf-8"))
    ]


def measure(table: Table, data: Path, core: int) -> list[str]:
    """Return the lines of the table. Each command prints a heading, and only the first is kept."""
    os.sched_setaffinity(0, [core])  # That pins this thread, and the processes that it starts.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION_CACHE")}
    lines: list[str] = []
    for command in table.commands.splitlines():
        arguments = [str(data) if word == "DIR" else word for word in shlex.split(command)[1:]]
        printed = subprocess.check_output([sys.executable, *arguments], cwd=ROOT, env=environment, text=True)
        rows = [line for line in printed.splitlines() if line.startswith("|")]
        if len(rows) < 3 or (lines and rows[:2] != lines[:2]):
            raise ValueError(f"`{command}` printed no table, or one with other columns.")
        lines += rows[2:] if lines else rows
    return lines


def write(table: Table, lines: Sequence[str]) -> None:
    text = table.page.read_text(encoding="utf-8")
    start, end = next(each for each in MEASURED.finditer(text) if each["commands"] == table.commands).span("rows")
    table.page.write_text(text[:start] + "\n".join(lines) + "\n" + text[end:], encoding="utf-8")


def renew(tables: Sequence[Table], data: Path) -> list[Table]:
    """Write each table as soon as it is measured, and return those that failed."""
    free_cores: queue.Queue[int] = queue.Queue()
    for core in os.sched_getaffinity(0):
        free_cores.put(core)

    def on_a_free_core(table: Table) -> tuple[list[str], float]:
        core, start = free_cores.get(), time.perf_counter()
        try:
            return measure(table, data, core), time.perf_counter() - start
        finally:
            free_cores.put(core)

    failed = []
    with ThreadPoolExecutor(free_cores.qsize()) as pool:
        started = {pool.submit(on_a_free_core, table): table for table in tables}
        for done in as_completed(started):
            table = started[done]
            try:
                lines, seconds = done.result()
            except (subprocess.CalledProcessError, ValueError) as error:
                print(f"A table in {table.page.name} was not renewed: {error}", flush=True)
                failed.append(table)
            else:
                write(table, lines)
                print(f"{seconds:4.0f} s  {table.commands.splitlines()[0]}", flush=True)
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data that the scripts name")
    parser.add_argument("--only", nargs="+", default=[""], help="renew the tables whose commands contain one of these")
    options = parser.parse_args()
    every = tables_in(ROOT / "docs" / "internals")
    if not (chosen := [table for text in options.only for table in every if text in table.commands]):
        parser.error("no table has such a command")
    return int(bool(renew(list(dict.fromkeys(chosen)), options.data.resolve())))


if __name__ == "__main__":
    sys.exit(main())
