"""`peelcount flows` with its defaults in 5-minute windows, beside DuckDB's exact group-by.

Both keep what they count: DuckDB writes its groups to Parquet.
"""

import sys
from pathlib import Path

from inputs import WORK, flow_log, flow_log_as
from measure import PEELCOUNT, Command, Measured, cached, compare, judge

_KEYS = {"src": "srcaddr", "5tuple": "srcaddr, dstaddr, srcport, dstport, protocol"}
_AWS = """select start // 300, {keys}, sum(bytes) from {rows} where "log-status" = 'OK'"""
_TEXT = "read_csv('{files}', delim = ' ', header = true, nullstr = '-')"
_QUERIES = {
    "text": _AWS.replace("{rows}", _TEXT),
    "gzip": _AWS.replace("{rows}", _TEXT.replace("{files}", "{files}/*.gz")),
    "parquet": _AWS.replace("{rows}", "read_parquet('{files}')"),
    "zeek": """select floor(ts / 300), "id.orig_h", sum(orig_ip_bytes + resp_ip_bytes)
        from read_json('{files}', format = 'newline_delimited')""",
}
_DUCKDB = "import sys, duckdb; duckdb.connect(config={'threads': 2}).execute(sys.argv[1])"


def ours(log: Path, key: str) -> Command:
    flags = ["--key", key, "--window", "5m", "--threads", 2, "--overwrite"]
    return [PEELCOUNT, "flows", log, "-o", WORK / "flows", *flags]


def beside_duckdb(
    title: str, log: Path, key: str = "src", form: str = "text", rounds: int = 3
) -> tuple[Measured, Measured]:
    groups = _QUERIES[form].format(keys=_KEYS[key], files=log)
    query = f"copy ({groups} group by all) to '{WORK / 'groups.parquet'}'"
    commands = {"peelcount": ours(log, key), "DuckDB": [sys.executable, "-c", _DUCKDB, query]}
    results = compare(title, commands, rounds)
    return results["peelcount"], results["DuckDB"]


def main() -> None:
    day = flow_log(10_000_000)
    mine, theirs = beside_duckdb("10 million rows of a day, by source", day)
    judge("time / DuckDB's", mine.seconds / theirs.seconds, 0.9)
    mine, theirs = beside_duckdb("The same by 5-tuple", day, "5tuple")
    judge("time / DuckDB's", mine.seconds / theirs.seconds, 0.6)
    judge("peak memory / DuckDB's", mine.peak_bytes / theirs.peak_bytes, 0.5)
    large = cached(flow_log(100_000_000))
    mine, theirs = beside_duckdb("100 million rows of a day, by source", large)
    judge("time / DuckDB's", mine.seconds / theirs.seconds, 0.5)
    judge("peak MB", mine.peak_bytes / 1e6, 1000)
    for form in ("gzip", "zeek", "parquet"):
        title, log = f"10 million rows as {form}, by source", flow_log_as(form, day)
        mine, theirs = beside_duckdb(title, log, form=form, rounds=2)
        print(f"  time / DuckDB's: {mine.seconds / theirs.seconds:.2f}")
    month = {"peelcount": ours(cached(flow_log(10_000_000, 30 * 86400)), "src")}
    measured = compare("10 million rows of a month, in 8,640 windows", month, rounds=1)
    judge("peak MB", measured["peelcount"].peak_bytes / 1e6, 1000)


if __name__ == "__main__":
    main()
