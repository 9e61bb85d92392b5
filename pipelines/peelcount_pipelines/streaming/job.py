"""The following job, on whichever engine the runner calls for."""

from __future__ import annotations

import glob
import os
import threading
from collections.abc import Callable
from dataclasses import replace

from peelcount.errors import InputError, UsageError
from peelcount.machine import check_fits_memory
from peelcount.store.output import writing
from peelcount_pipelines.inputs.files import STANDARD_INPUT, is_url
from peelcount_pipelines.jobs.count import CountJob
from peelcount_pipelines.report.wording import plural
from peelcount_pipelines.streaming.ledger import stored_state
from peelcount_pipelines.streaming.local import Follower
from peelcount_pipelines.streaming.options import Follow
from peelcount_pipelines.streaming.signals import on_signal
from peelcount_pipelines.streaming.watching import list_present


def run_follow(job: CountJob, follow: Follow, say: Callable[[str], None]) -> None:
    """Returns after the idle time-out, SIGINT or SIGTERM, with every window published."""
    job.runner.check()
    job = replace(job, inputs=tuple(_checked_input(it, job.runner.dry_run) for it in job.inputs))
    if follow.keep is not None and follow.keep < follow.lateness:
        raise UsageError("--keep must not be shorter than --allowed-lateness")
    if not job.runner.dry_run:
        list_present(job.inputs, job.folder.path)  # Refuse now what could never be listed.
    if job.runner.engine != "fnapi":
        from peelcount_pipelines.streaming.cluster import follow_on_cluster

        follow_on_cluster(job, follow, say)
        return
    if not job.runner.in_one_bundle or job.strategy.combine == "routed":
        raise UsageError(
            "on the embedded runner --follow counts in one bundle; "
            "set --threads in place of workers or --combine routed"
        )
    settings = job.settings
    check_fits_memory(settings.counters or (settings.like.counters if settings.like else 0))
    resuming = not job.overwrite and stored_state(job.folder) is not None
    stop = threading.Event()
    with writing(job.folder, job.overwrite or resuming) as output, on_signal(stop.set):
        state = stored_state(job.folder) if resuming else None  # Again, now under the lock.
        follower = Follower(job, follow, replace(output, flush_each=True), state, say)
        done = follower.intake.account.tally["files"]
        resumed = f", with {plural(done, 'file')} counted before" * (state is not None)
        say(f"following{resumed}; Ctrl-C ends the job")
        follower.run(stop.is_set)


def _checked_input(pattern: str, dry_run: bool) -> str:
    pattern = pattern.removeprefix("file://")
    if is_url(pattern):
        return pattern
    exists = os.path.exists(pattern)
    if pattern == STANDARD_INPUT or (
        exists and not (os.path.isdir(pattern) or os.path.isfile(pattern))
    ):
        raise UsageError("--follow watches files, and cannot read a pipe; name a folder or a glob")
    if not (exists or dry_run or glob.has_magic(pattern)):
        raise InputError(f"{pattern}: no such file or folder; check the name, or make the folder")
    return os.path.abspath(pattern if exists else os.path.expanduser(pattern))
