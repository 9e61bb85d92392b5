"""Running the `sh` and `python` blocks of a page of the docs, on small inputs."""

import os
import re
import subprocess
import sys
from pathlib import Path

from peelcount_pipelines.flows.example import write_example_flows
from peelcount_pipelines.reads.example import write_example_reads

BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_examples(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    write_example_reads("reads.fastq.gz", genome_bases=20_000)
    write_example_flows("flows.log", 5000)
    names = {}
    for language, code in BLOCK.findall(page):
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
