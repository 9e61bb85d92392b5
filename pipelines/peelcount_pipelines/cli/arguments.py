"""What the commands' parsers share."""

import argparse
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from peelcount.machine import available_cores

FOR_EXPERTS = "for experts: "


def add_command(
    commands: Any,
    name: str,
    handler: Callable[[argparse.Namespace], None],
    summary: str,
    example: str,
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    expert_group(parser, "when it fails").add_argument(
        "--debug", action="store_true", help="show a traceback"
    )
    parser.set_defaults(handler=handler)
    return parser


def expert_group(parser: argparse.ArgumentParser, title: str) -> Any:
    """Flags that most runs do without. The help lists them last."""
    return parser.add_argument_group(f"{FOR_EXPERTS}{title}")


def whole_number(low: int, high: int) -> Callable[[str], int]:
    """An argument type that also takes `1e6` and `1_000`."""

    def parse(text: str) -> int:
        try:
            number = int(text) if text.isdecimal() else float(text)
        except ValueError:
            number = float("nan")
        if not low <= number <= high or number != int(number):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {low:,} to {high:,}"
            )
        return int(number)

    return parse


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=whole_number(1, 1024),
        default=available_cores(),
        metavar="N",
        help="threads to work with (default: one for each core)",
    )


def byte_size(text: str) -> int:
    """K, M, G and T are powers of 1000, so that a cap holds however it was meant; Ki of 1024."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it as 500M or 2G")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def share(text: str) -> float:
    """A positive fraction, or a percentage."""
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = 0
    if not 0 < value < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, such as 0.01 or 1%")
    return value


_SECONDS = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def duration(text: str) -> int:
    """Whole seconds, from `90`, `30s`, `5m`, `1.5h`, `1h30m`, `1d` or `1w`."""
    term = r"(\d{1,12}(?:\.\d+)?) ?(sec|min|[smhdw]|$)"
    plain = text.strip().lower()
    seconds = sum(Fraction(number) * _SECONDS[unit] for number, unit in re.findall(term, plain))
    if not re.fullmatch(f"(?:{term} ?)+", plain) or seconds != int(seconds):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a whole number of seconds; write it as 30s, 5m, 1h or 1d"
        )
    return int(seconds)


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the result folder")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in OUT")


def add_false_positives(parser: Any) -> None:
    parser.add_argument(
        "--false-positives",
        type=share,
        metavar="P",
        help="bound the chance that an absent key reads above 0 (default: the target error)",
    )


def add_hashes_and_update(parser: Any, usual_hashes: str, update: str | None = None) -> None:
    parser.add_argument(
        "--hashes",
        type=whole_number(1, 16),
        metavar="K",
        help=f"counters per key (default: {usual_hashes})",
    )
    parser.add_argument(
        "--update",
        choices=("conservative", "regular"),
        default=update,
        help="the update rule (default: conservative)",
    )
