"""Time and memory of reading long files: python -m benchmarks.reading [ROWS ...]

Each file is read in a fresh process, so that the peak memory is its own. Needs Linux or macOS.
"""

import argparse
import datetime
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

NAMES = ["t", "X", "S", "pH", "DO"]
KINDS = {"plain": "plain.csv", "clock": "clock.csv", "workbook": "book.xlsx"}


def rows(count: int) -> Iterator[list[float]]:
    for index in range(count):
        yield [index / 3600, 1 + index % 997 / 31, 20 - index % 991 / 53, 7 + index % 89 / 700, index % 983 / 9.9]


def write(path: Path, kind: str, count: int) -> None:
    """`clock` is the slow kind of text: dates and times, semicolons and decimal commas."""
    if kind == "workbook":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(NAMES)
        for row in rows(count):
            sheet.append([round(value, 6) for value in row])
        book.save(path)
        return
    separator, decimal = (";", ",") if kind == "clock" else (",", ".")
    start = datetime.datetime(2024, 3, 14)
    with path.open("w") as file:
        print(*NAMES, sep=separator, file=file)
        for row in rows(count):
            cells = [f"{value:.6f}".replace(".", decimal) for value in row]
            if kind == "clock":
                cells[0] = f"{start + datetime.timedelta(hours=row[0]):%d.%m.%Y %H:%M:%S}"
            print(*cells, sep=separator, file=file)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path: Path, count: int) -> tuple[float, float]:
    """Processor seconds, and the rise of the peak memory in MB."""
    import jaxbio as jb

    memory, start = peak_megabytes(), time.process_time()
    batch = jb.read_experiment(path, time="t", columns=NAMES[1:], x0={})
    seconds = time.process_time() - start
    if len(batch.ts) != count or abs(batch.ts[-1] - (count - 1) / 3600) > 1e-6:
        raise RuntimeError(f"{path.name} was misread")
    return seconds, peak_megabytes() - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    print(f"{'file':10}{'rows':>10}{'MB on disk':>12}{'seconds':>10}{'MB of memory':>14}")
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.kinds:
            for count in arguments.rows:
                path = Path(folder) / KINDS[kind]
                write(path, kind, count)
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    seconds, memory = pool.apply(measure, (path, count))
                size = path.stat().st_size / 1e6
                print(f"{kind:10}{count:10,}{size:12.1f}{seconds:10.2f}{memory:14.0f}", flush=True)


if __name__ == "__main__":
    main()
