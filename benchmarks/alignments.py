"""`peelcount kmers` on an unaligned BAM, beside the same reads as gzipped FASTQ."""

import pysam

from inputs import WORK, ecoli, gzipped
from measure import PEELCOUNT, compare, judge


def main() -> None:
    reads = ecoli(30)
    bam = reads.with_suffix(".bam")
    if not bam.exists():
        partial = bam.with_name(f"partial-{bam.name}")
        pysam.samtools.fqimport("-0", str(reads), "-o", str(partial), catch_stdout=False)
        partial.rename(bam)
    flags = "-o", WORK / "alignments", "--threads", 2, "--overwrite"
    files = {"gzipped FASTQ": gzipped(reads), "BAM": bam}
    commands = {name: [PEELCOUNT, "kmers", path, *flags] for name, path in files.items()}
    results = compare("E. coli at 30x", commands)
    judge("BAM's time / FASTQ's", results["BAM"].seconds / results["gzipped FASTQ"].seconds, 2)


if __name__ == "__main__":
    main()
