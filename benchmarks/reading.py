"""The processor time and peak memory of `allocator analyze` on long files.

    python benchmarks/reading.py [--against OTHER/bin/allocator]

Each figure is the least of a few runs of the whole command, start-up included. With `--against`,
another installation takes turns with this one on the million rows, and the ratios are printed.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

MILLION = 1_000_000


def write_visitors(path: Path, rows: int) -> Path:
    """Written line by line, since a child's peak memory starts from this process's."""
    draw = random.Random(0).random
    with path.open("w") as file:
        file.write("visitor_id,variant,converted\n")
        for visitor in range(rows):
            arm, rate = ("control", 0.1) if draw() < 0.5 else ("b", 0.102)
            file.write(f"u{visitor},{arm},{draw() < rate:d}\n")
    return path


def measure(commands: list[list[object]], runs: int, status: int = 0) -> list[tuple[float, float]]:
    """Each command's seconds and mebibytes. The commands take turns, so load affects all alike."""
    found: list[list[tuple[float, float]]] = [[] for _ in commands]
    for _ in range(runs):
        for command, results in zip(commands, found, strict=True):
            quiet = subprocess.DEVNULL
            child = subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)
            _, ended, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(ended)
            if child.returncode != status:
                raise SystemExit(f"{command} exited with {child.returncode}")
            results.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
    return [(min(s for s, _ in results), min(m for _, m in results)) for results in found]


def show(title: str, figures: tuple[float, float]) -> None:
    print(f"{title:<48} {figures[0]:6.2f} s {figures[1]:6.0f} MiB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", help="The allocator command of another installation.")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    analyze = [Path(sys.executable).with_name("allocator"), "analyze"]
    with tempfile.TemporaryDirectory() as folder:
        # Both installations run from compiled modules, as they do after `pip install`.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ.setdefault("PYTHONPYCACHEPREFIX", folder)
        path = write_visitors(Path(folder, "visitors.csv"), MILLION)
        commands = [[*analyze, path], [*analyze, path, "--order", "rows"]]
        if arguments.against:
            commands.append([arguments.against, "analyze", path])
        once, replayed, *other = measure(commands, arguments.runs)
        for title, ours in (("one look", once), ("replayed in order", replayed)):
            show(f"1,000,000 rows, {title}", ours)
            for seconds, memory in other:
                print(f"    of the other's: {ours[0] / seconds:.3f} and {ours[1] / memory:.3f}")
        for figures in other:
            show("1,000,000 rows, the other installation", figures)

        seconds = []
        for rows in (MILLION // 2, 5 * MILLION):
            [figures] = measure([[*analyze, write_visitors(path, rows)]], min(arguments.runs, 2))
            show(f"{rows:,} rows, one look", figures)
            seconds.append(figures[0])
        print(f"    ten times the rows take {seconds[1] / seconds[0]:.1f} times as long")
        with path.open("a") as file:
            file.writelines("u0000000,control,0\n" * 1000 for _ in range(5000))
        [figures] = measure([[*analyze, path]], 1, status=2)
        show("10,000,000 rows, refused", figures)


if __name__ == "__main__":
    main()
