"""Two Dask workers against the embedded run, and what summing sketches costs in error.

    python benchmarks/cluster.py [30] [300] [combining]

The shuffle is the peak size of the job's temporary folder, through which pass the keys, the
finished partitions and the audit's samples. Dask itself carries only references to those.
"""

import logging
import os
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from distributed import LocalCluster

from inputs import ecoli
from measure import PEELCOUNT, compare, judge, run, stored_bytes
from peelcount import open_result

OWN, RUNNING = "Dask, started by the command", "Dask, already running"


class Weighed(threading.Thread):
    """The most that a folder has held."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self.peak, self._ended = folder, 0, threading.Event()

    def __enter__(self) -> "Weighed":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self.join()

    def run(self) -> None:
        while not self._ended.wait(0.1):
            with suppress(FileNotFoundError):
                self.peak = max(self.peak, stored_bytes(self.folder))


def against_embedded(coverage: int, job: list[object], dask: list[str], scratch: Path) -> None:
    job = [*job, ecoli(coverage)]
    commands = {
        "embedded, 2 threads": [*job, "--threads=2"],
        OWN: [*job, "--threads=2", "--runner=DaskRunner", "--temp-dir", scratch / "temp"],
        RUNNING: [*job, *dask, "--temp-dir", scratch / "temp"],
    }
    with Weighed(scratch / "temp") as shuffle:
        if coverage < 100:
            measured = compare(f"The bacterium at {coverage}x", commands)
        else:
            print(f"\nThe bacterium at {coverage}x (one run)")
            measured = {name: run(command) for name, command in commands.items()}
            for name, it in measured.items():
                print(f"  {name:<28} {it.seconds:7.2f} s")
    (window,) = open_result(scratch / "out").report["windows"]
    for name in (OWN, RUNNING):
        ratio = measured[name].seconds / measured["embedded, 2 threads"].seconds
        judge(f"{name}: time against embedded", ratio, 2)
    judge("shuffled bytes a k-mer", shuffle.peak / window["total"], 2.5)
    judge("peak GB of a worker, or of the command if more", measured[OWN].peak_bytes / 1e9, 1)


def combining(job: list[object], dask: list[str], scratch: Path) -> None:
    print("\nWeighted error at 30x with 30 million counters, by the tasks that read the input")
    for combine, tasks in (("routed", 4), ("local", 2), ("local", 8)):
        flags = "--counters=30000000", f"--combine={combine}", f"--dask_npartitions={tasks}"
        run([*job, ecoli(30), *dask, *flags])
        (window,) = open_result(scratch / "out").report["windows"]
        print(f"  {combine:<8}{tasks:>3} tasks {window['audit']['weighted_error']:8.2%}")


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    local = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )
    with local, tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "temp").mkdir()
        job = [PEELCOUNT, "kmers", "-o", Path(folder) / "out", "--overwrite"]
        dask = ["--runner=DaskRunner", f"--dask_client_address={local.scheduler_address}"]
        for part in sys.argv[1:] or ("30", "300", "combining"):
            if part == "combining":
                combining(job, dask, Path(folder))
            else:
                against_embedded(int(part), job, dask, Path(folder))


if __name__ == "__main__":
    main()
