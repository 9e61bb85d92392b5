"""The Flex Template's entry point: from its parameters, each `--name=value`, to the command line.

Dataflow adds options of its own, among them `--template_location`, which tells the command to hand
the job over and not to wait for it.
"""

import json
import sys
from pathlib import Path

from peelcount_pipelines.cli.main import main

METADATA = json.loads(Path(__file__).with_name("metadata.json").read_text())
KINDS = {parameter["name"]: parameter["paramType"] for parameter in METADATA["parameters"]}
# Dataflow has an `update` of its own.
_SPELT_OTHERWISE = {"k": "-k", "update_rule": "--update"}


def command_line(words: list[str]) -> list[str]:
    leading, flags = {"command": "", "input": ""}, []
    for word in words:
        name, _, value = word.removeprefix("--").partition("=")
        flag = _SPELT_OTHERWISE.get(name, "--" + name.replace("_", "-"))
        if name in leading:
            leading[name] = value
        elif name not in KINDS:
            flags.append(word)
        elif KINDS[name] == "BOOLEAN":
            flags += [flag] if value == "true" else []
        elif name in ("column", "where"):
            flags += [f"{flag}={pair}" for pair in value.split(";") if pair]
        elif value:
            flags.append(f"{flag}={value}")
    return [leading["command"], *leading["input"].split(";"), *flags]


if __name__ == "__main__":
    sys.exit(main(command_line(sys.argv[1:])))
