"""Questions put to finished results: a key over a day, an assembly's quality, a genome's size."""

import subprocess
import sys
from pathlib import Path

from inputs import WORK, chromosome, chromosome_reads, diploid_reads, ecoli, flow_log, genome
from measure import PEELCOUNT, compare, judge, run
from peelcount import open_result

_SOURCE = "10.0.0.0"
_DUCKDB = """
import sys, duckdb
connection = duckdb.connect(config={"threads": 2})
print(connection.execute('''
    select sum(bytes) from read_csv(?, delim = ' ', header = true, nullstr = '-')
    where srcaddr = ?''', sys.argv[1:]).fetchone()[0])
"""


def counted(command: str, source: Path, *flags: object) -> Path:
    out = WORK / "questions"
    run([PEELCOUNT, command, source, "-o", out, "--threads", 2, "--overwrite", *flags])
    return out


def one_key(log: Path) -> None:
    day = counted("flows", log, "--key", "src", "--window", "5m")
    commands = {
        "peelcount": [PEELCOUNT, "query", day, _SOURCE, "--window", "all"],
        "DuckDB": [sys.executable, "-c", _DUCKDB, log, _SOURCE],
    }
    results = compare(f"one source over {len(open_result(day))} windows", commands)
    judge("time / DuckDB's", results["peelcount"].seconds / results["DuckDB"].seconds, 1 / 3)
    ours, true = (int(subprocess.check_output(it).split()[-1]) for it in commands.values())
    print(f"  peelcount answers {ours:,} bytes, and DuckDB {true:,}")


def quality(reads: Path, assembly: Path) -> None:
    command = [PEELCOUNT, "qv", counted("kmers", reads), assembly, "--threads", 2]
    caps = {f"--max-memory {cap}M": cap for cap in (1000, 500)}
    commands = {flag: [*command, *flag.split()] for flag in caps}
    for flag, measured in compare(f"qv of {assembly.name}", commands, rounds=1).items():
        judge(f"peak MB with {flag}", measured.peak_bytes / 1e6, caps[flag])


def genome_sizes() -> None:
    true = sum(len(line.strip()) for line in genome().open() if line[0] != ">")
    print(f"\nthe size of E. coli's genome, which has {true:,} bases")
    for name, reads in {"haploid, 30x": ecoli(30), "diploid, 40x": diploid_reads(20)}.items():
        size = open_result(counted("kmers", reads)).genome()["size"] or 0
        judge(f"{name}: {size:,}, percent off", 100 * abs(size / true - 1), 3)


def main() -> None:
    one_key(flow_log(10_000_000))
    genome_sizes()
    quality(chromosome_reads(), chromosome())


if __name__ == "__main__":
    main()
