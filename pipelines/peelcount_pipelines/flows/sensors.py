"""Telling the other logs in a folder of Zeek's or Suricata's from its log of flows.

Elsewhere, a file that is no flow log is an error, since it may be one in an unknown format.
"""

import glob
import os
import re

from peelcount_pipelines.flows.formats import ZEEK_REPEATS
from peelcount_pipelines.inputs.chunks import InputFile
from peelcount_pipelines.inputs.files import is_url, list_inputs

_FLOW_LOGS = {"conn", "eve", "conn_red", "json_streaming_conn"}
_REPORTS = ("conn-summary", "fast", "stderr", "stdout")  # Prose, with addresses in it.
_LOG_NAME = re.compile(r"(.+?)(?:[._-]\d.*|\..*)?\.(?:log|json)(?:\.\w+){0,2}", re.S)
_ZEEK_PATH = re.compile(rb'^#path\W(\w+)|\A\{\s*"_path":\s*"(\w+)"', re.M)
_ZEEK_JSON = re.compile(rb'\{\s*"(?:ts|_path)"')


def _kind(path: str) -> str:
    """Such as "dns" for dns.09:00:00-10:00:00.log.gz. Empty if the name is not a log's."""
    name = _LOG_NAME.fullmatch(os.path.basename(path))
    return name[1] if name else ""


def _kinds_beside(file: InputFile) -> set[str]:
    folder = os.path.dirname(file.path)
    if is_url(folder):
        paths = [each.path for each in list_inputs([f"{folder}/*"])]
    else:
        paths = glob.glob("*", root_dir=folder)
    return set(map(_kind, paths)) - {_kind(file.path)}


def is_in_a_sensors_folder(file: InputFile) -> bool:
    is_other = _kind(file.path) not in ("", "conn", "eve")
    return is_other and not _FLOW_LOGS.isdisjoint(_kinds_beside(file))


def is_other_log(file: InputFile, head: bytes) -> bool:
    """Whether it is sure to be one, even if it could be read as flows."""
    kind = _kind(file.path)
    path = b"".join(found.groups(b"")).decode() if (found := _ZEEK_PATH.search(head)) else ""
    if kind and (kind in ZEEK_REPEATS or path in ZEEK_REPEATS):
        return "conn" in _kinds_beside(file)
    has_ids = re.search(rb'"(?:f?uid|_path)"', head)
    is_zeek = path or (_ZEEK_JSON.match(head) and (has_ids or b"bytes" not in head.lower()))
    has_flows = path.startswith("conn") or re.search(rb"conn_state|orig_ip_bytes", head)
    return bool(kind in _REPORTS or (is_zeek and not has_flows)) and is_in_a_sensors_folder(file)
