"""`query`, `median`, `filter` and `normalize` beside Jellyfish and khmer."""

from itertools import islice
from pathlib import Path

from inputs import WORK, ecoli
from measure import PEELCOUNT, compare, judge, run

KHMER = Path("/usr/lib/khmer/bin")
FOLDER = WORK / "tools"
K = 21
QUERIED_READS = 76_924  # Of 130 k-mers each: ten million.


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    reads, table = ecoli(30), FOLDER / "counts.jf"
    run(["jellyfish", "count", "-C", "-m", K, "-s", "12M", "-t", 2, "-o", table, reads])
    _queries(_count(reads, FOLDER / "counts"), table, reads)
    _reads_by_abundance(ecoli(10))


def _count(reads: Path, result: Path) -> Path:
    run([PEELCOUNT, "kmers", reads, "-k", K, "-o", result, "--overwrite"])
    return result


def _queries(counts: Path, table: Path, reads: Path) -> None:
    asked, keys = FOLDER / "asked.fq", FOLDER / "asked.txt"
    with reads.open() as lines:
        asked.write_text("".join(islice(lines, 4 * QUERIED_READS)))
    with asked.open() as lines, keys.open("w") as file:
        for read in islice(lines, 1, None, 4):
            kmers = (read[at : at + K] for at in range(len(read) - K))
            file.write("".join(f"{kmer}\n" for kmer in kmers if "N" not in kmer))
    query = [PEELCOUNT, "query", counts, "--threads", 2]
    one = compare("Query of one k-mer", {"peelcount": [*query, "ACGT" * 5 + "A"]})
    judge("seconds", one["peelcount"].seconds, 1)
    times = compare(
        "Query of 10 million k-mers",
        {
            "peelcount --sequence": [*query, "--sequence", asked],
            "peelcount --keys": [*query, "--keys", keys],
            "Jellyfish": ["jellyfish", "query", table, "-s", asked],
        },
    )
    for name in ("peelcount --sequence", "peelcount --keys"):
        judge(
            f"{name}, time over Jellyfish's",
            times[name].seconds / times["Jellyfish"].seconds,
            1 / 3,
        )


def _reads_by_abundance(reads: Path) -> None:
    """On 10x reads, as khmer takes minutes over 30x. Start-up weighs more there, against us."""
    counts, graph, out = _count(reads, FOLDER / "counts"), FOLDER / "khmer.graph", FOLDER / "out"
    shape, ours = ["-k", K, "-M", "1e8"], [reads, "--threads", 2, "-o", out, "--overwrite"]
    run([KHMER / "load-into-counting.py", "-q", "-T", 2, *shape, graph, reads])
    for name, own, script, theirs in (
        ("median", [counts], "count-median.py", [graph, reads, out]),
        ("filter", [counts, "--trim"], "filter-abund.py", ["-T", 2, graph, reads, "-o", out]),
        ("normalize", ["-C", 5], "normalize-by-median.py", [*shape, "-C", 5, reads, "-o", out]),
    ):
        commands = {"peelcount": [PEELCOUNT, name, *own, *ours], "khmer": [KHMER / script, *theirs]}
        times = compare(f"{name} on ecoli10", commands, rounds=2)
        judge("time over khmer's", times["peelcount"].seconds / times["khmer"].seconds, 1 / 3)


if __name__ == "__main__":
    main()
