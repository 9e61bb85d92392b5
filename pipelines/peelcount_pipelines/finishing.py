"""The last step of a counting job, in a worker: account for the input, then publish."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

from peelcount.builder import SketchBuilder
from peelcount.charts import bounded_sample
from peelcount.exact import ExactCounter
from peelcount.planner import plan_for
from peelcount.shards import Shard
from peelcount.store.manifest import Entry
from peelcount.store.output import BAD_RECORDS, Output
from peelcount.store.publish import RunFacts, publish
from peelcount.store.stored import StoredWindow
from peelcount.store.windows import WrittenWindow, join_shards, write_shard
from peelcount_pipelines.bad_rows import json_lines
from peelcount_pipelines.inputs.chunks import BadRecord, InputTally
from peelcount_pipelines.report.page import page

REPLAN = "replan.json"


@dataclass(frozen=True)
class Finish:
    """With `may_recount`, a missed target is not published: a plan is left for a second pass."""

    output: Output
    facts: RunFacts
    windowed: bool
    may_recount: bool = False

    def __call__(self, gathered: Iterable[WrittenWindow | InputTally | BadRecord]) -> str:
        windows, tally, files = self._sort_out(gathered)
        if self.may_recount and windows and self._left_a_plan(windows[0]):
            return self.output.folder.path
        warnings = tally.all_warnings()
        if not windows:
            kmers = self.facts.codec.describe()["kind"] == "kmer"
            warnings.append(
                "the input holds no k-mer, as no read has k bases in a row; the result is empty"
                if kmers
                else "the input holds nothing to count; the result is empty"
            )
            windows = [] if self.windowed else [self._empty_window()]
        if "bad_records" in files:
            kept = f"{self.output.folder.path}/{files['bad_records']['file']}"
            warnings.append(f"malformed rows were passed over ({tally.bad:,}); they are in {kept}")
        counted = tally.report_fields()
        facts = replace(
            self.facts, input=self.facts.input | counted, warnings=tuple(warnings), files=files
        )
        publish(self.output, windows, facts, page)
        return self.output.folder.path

    def _sort_out(
        self, gathered: Iterable[WrittenWindow | InputTally | BadRecord]
    ) -> tuple[list[WrittenWindow], InputTally, dict[str, Entry]]:
        windows, tally = [], InputTally()
        with self.output.growing(BAD_RECORDS) as kept:
            for item in gathered:
                if isinstance(item, WrittenWindow):
                    windows.append(item)
                elif isinstance(item, InputTally):
                    tally.add(item)
                else:
                    kept.write(json_lines([item]))
        entry = kept.entry or tally.bad_file
        return windows, tally, {"bad_records": entry} if entry else {}

    def _left_a_plan(self, window: WrittenWindow) -> bool:
        settings, error = self.facts.settings, window.error_bound
        if not (settings.target_error and error and error > settings.target_error):
            return False
        planned = None
        if settings.audit != "none":
            stored = StoredWindow(self.output.folder, window.entry, settings.seed, settings.update)
            planned = asdict(plan_for(bounded_sample(stored)[0], settings, window.entry["total"]))
        self.output.put(REPLAN, json.dumps(planned).encode())
        return True

    def _empty_window(self) -> WrittenWindow:
        settings = self.facts.settings
        built = SketchBuilder(settings).finish()
        shard = Shard.of(built, ExactCounter(settings).counts(), settings.top)
        written = write_shard(self.output, None, shard, settings)
        return join_shards(None, [written], settings, self.facts.codec)
