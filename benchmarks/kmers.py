"""`peelcount kmers` with its defaults, beside KMC with its best flags, two threads each."""

from pathlib import Path

import inputs
from inputs import WORK, ecoli
from measure import PEELCOUNT, Command, cached, compare, judge, run, stored_bytes
from peelcount import open_result

OUT = WORK / "kmers"
KHMER_COUNT = "/usr/lib/khmer/bin/load-into-counting.py"


def ours(reads: Path, k: int = 21) -> Command:
    return [PEELCOUNT, "kmers", reads, "-o", OUT, "-k", k, "--threads", 2, "--overwrite"]


def kmc(reads: Path, k: int = 21) -> Command:
    flags = [f"-k{k}", "-t2", "-ci1", "-cs65535", "-m2", "-sf1", "-sp2", "-sr2", "-hp"]
    flags += ["-fm"] * (reads.suffix == ".fasta")
    return ["kmc", *flags, reads, WORK / "kmc", WORK]


def beside_kmc(title: str, reads: Path, share: float, k: int = 21, rounds: int = 3) -> None:
    results = compare(title, {"peelcount": ours(cached(reads), k), "KMC": kmc(reads, k)}, rounds)
    (window,) = open_result(OUT).report["windows"]
    print(f"  {window['total']:,} k-mers, {window['distinct']:,} distinct")
    judge("time / KMC's", results["peelcount"].seconds / results["KMC"].seconds, share)
    judge("peak MB", results["peelcount"].peak_bytes / 1e6, 1000)
    judge("weighted error, %", 100 * window["audit"]["weighted_error"], 1)
    judge("false positives, %", 100 * window["false_positive_rate"], 1)
    judge("stored bits a distinct k-mer", 8 * stored_bytes(OUT) / window["distinct"], 32)
    print(f"  KMC stores {8 * stored_bytes(*WORK.glob('kmc.kmc_*')) / window['distinct']:.0f}")


def other_counters(reads: Path) -> None:
    table, graph = WORK / "counts.jf", WORK / "khmer.graph"
    commands = {
        "peelcount": ours(reads),
        "peelcount from a pipe": ["sh", "-c", 'cat "$0" | "$@"', reads, *ours(Path("-"))],
        "peelcount --top 20": [*ours(reads), "--top", 20],
        "Jellyfish": ["jellyfish", "count", "-C", "-m21", "-s10M", "-t2", "-o", table, reads],
        "khmer": [KHMER_COUNT, "-q", "-k", 21, "-T", 2, "-M", "1e8", graph, reads],
    }
    compare("E. coli at 30x, in other ways", commands, rounds=1)


def growth() -> None:
    print("\nMemory and time as the distinct k-mers grow (one run each)")
    files = inputs.random_fasta(40), inputs.random_fasta(400), inputs.skewed_fasta()
    small, large, skewed = (run(ours(cached(path))) for path in files)
    print(f"  40 million: {small.seconds:.1f} s; 400 million: {large.seconds:.1f} s")
    print(f"  300 million, all with eleven A's: {skewed.seconds:.1f} s")
    judge("time of 400 million / 40 million", large.seconds / small.seconds, 12)
    judge("peak MB on 400 million", large.peak_bytes / 1e6, 1000)
    judge("peak MB on the skewed ones", skewed.peak_bytes / 1e6, 1000)


def main() -> None:
    beside_kmc("E. coli at 30x", ecoli(30), 0.5)
    beside_kmc("The same, gzip", inputs.gzipped(ecoli(30)), 0.5)
    for k in (31, 63):
        beside_kmc(f"The same, k = {k}", ecoli(30), 0.6, k)
    beside_kmc("E. coli at 300x", ecoli(300), 0.33)
    beside_kmc("chrX at 15x", inputs.chromosome_reads(), 0.5, rounds=1)
    beside_kmc("An AT-rich genome with repeats, at 30x", inputs.at_rich_reads(), 0.55, rounds=1)
    other_counters(ecoli(30))
    growth()


if __name__ == "__main__":
    main()
