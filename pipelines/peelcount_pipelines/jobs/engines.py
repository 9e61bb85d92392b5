"""The options that each engine needs and that a user should not have to know."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event
from typing import TYPE_CHECKING

from peelcount.errors import UsageError
from peelcount.machine import available_cores

if TYPE_CHECKING:
    from peelcount_pipelines.jobs.runners import Runner

SIDECAR_POOL = "localhost:50000"  # Beside each task manager, as in deploy/.
_WAYS_TO_INSTALL = ("sdk_container_image", "extra_package", "extra_packages", "setup_file")
# Flink's start scripts open these to it; Beam starts the job server without them.
_JAVA_PACKAGES = (
    "io",
    "lang",
    "lang.reflect",
    "net",
    "nio",
    "text",
    "time",
    "util",
    "util.concurrent",
    "util.concurrent.atomic",
    "util.concurrent.locks",
)
FLINK_JVM_FLAGS = (
    *(f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in _JAVA_PACKAGES),
    "--add-opens=java.base/sun.nio.ch=ALL-UNNAMED",
)


def is_on_this_machine(runner: Runner) -> bool:
    """Whether Beam starts the engine itself, as a child of this process."""
    if runner.given("job_endpoint", "output_executable_path"):
        return False
    local_flink = runner.value("flink_master") in (None, "[auto]", "[local]")
    return runner.engine == "prism" or (runner.engine == "flink" and local_flink)


def default_options(runner: Runner) -> list[str]:
    """They go before the user's options, which therefore win."""
    if runner.engine == "dataflow":
        return ["--no_save_main_session"]
    if runner.engine != "flink":
        return []
    options = ["--number_of_execution_retries=2"]
    if is_on_this_machine(runner):
        slots = runner.value("parallelism") or available_cores()
        options += [f"--parallelism={slots}", f"--sdk_worker_parallelism={slots}"]
        return options + [f"--job_server_jvm_properties={flag}" for flag in FLINK_JVM_FLAGS]
    options.append("--sdk_worker_parallelism=0")  # As many as suit each machine.
    if not runner.given("environment_type", "environment_config", "sdk_container_image"):
        options += ["--environment_type=EXTERNAL", f"--environment_config={SIDECAR_POOL}"]
    return options


def check_options(runner: Runner) -> None:
    """Refuse at once what would fail, or crawl, only after the job had started."""
    if runner.dry_run and runner.engine != "dataflow":
        raise UsageError("only DataflowRunner knows --dry_run; others would really run")
    if runner.engine == "dataflow" and not runner.dry_run and not runner.given(*_WAYS_TO_INSTALL):
        raise UsageError(
            "Dataflow's workers lack peelcount; name the image that deploy/Dockerfile builds "
            "with --sdk_container_image"
        )
    if is_on_this_machine(runner):
        if not runner.waits:
            raise UsageError(
                "this engine ends with the command, which must therefore wait for the job; "
                "name a cluster with --flink_master or --job_endpoint"
            )
    elif runner.engine == "flink" and not runner.given("parallelism"):
        print(
            "peelcount: warning: Flink may use a single slot; give --parallelism", file=sys.stderr
        )


@contextmanager
def engine_options(runner: Runner, quiet: bool, lost: Event | None = None) -> Iterator[list[str]]:
    """All options of a job. Workers that they name run until the block ends."""
    options = [*default_options(runner), *runner.options]
    if not is_on_this_machine(runner) or runner.given("environment_type"):
        yield options
        return
    from peelcount_pipelines.jobs.workers import WorkerPool

    with WorkerPool(quiet, lost).serving() as pool:
        yield options + pool
