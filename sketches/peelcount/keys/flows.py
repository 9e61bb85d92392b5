"""The keys of flows: one string of bytes for one address, port or protocol, however it is spelt.

A key is its parts end to end. A part is a tag byte and a value of `tag & 0x7F` bytes:

    00           absent, written `-`       01 + 1 byte    protocol number
    02 + 2 bytes port, big-endian          04 + 4 bytes   IPv4 address
    06 + 6 bytes MAC address               10 + 16 bytes  IPv6 address
    80+n + n bytes   a name in ASCII: an action in upper case, a protocol or port in lower case

A prefix is its address with the host bits cleared. Stored results depend on all of this.
"""

from __future__ import annotations

import ipaddress
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from peelcount.errors import InputError, UsageError
from peelcount.keys.batch import Keys
from peelcount.keys.flownames import PROTOCOLS, SERVICES

FIELDS = ("src", "dst", "sport", "dport", "proto", "action")
ABSENT = b"\x00"

_NAME_TAG = 0x80
_PART = re.compile(r"([a-z]+)(?:/([0-9]{1,3})(?:/([0-9]{1,3}))?)?")
_IPV4 = re.compile(r"\.".join(["(0|[1-9][0-9]{0,2})"] * 4))
_PADDED_IPV4 = re.compile(r"\.".join(["([0-9]{3})"] * 4))
_MAC = re.compile(r"[0-9a-f]{1,2}([:-])[0-9a-f]{1,2}(?:\1[0-9a-f]{1,2}){4}", re.I | re.A)
_NUMBER = re.compile(r"([0-9]{1,8})(?:\.0+)?")
_NAME = re.compile(r"[a-z0-9](?:[a-z0-9 _.+/-]{0,61}[a-z0-9+])?", re.I | re.A)
_ZERO_RUNS = [":" + "0:" * groups for groups in range(8, 1, -1)]


@dataclass(frozen=True)
class KeyPart:
    """A field of a flow and, for an address, the bits of it that are kept in each family."""

    field: str
    bits4: int = 32
    bits6: int = 128

    @property
    def is_prefix(self) -> bool:
        return (self.bits4, self.bits6) != (32, 128)

    def __str__(self) -> str:
        if not self.is_prefix:
            return self.field
        if self.bits4 == min(self.bits6, 32):
            return f"{self.field}/{self.bits6}"
        return f"{self.field}/{self.bits4}/{self.bits6}"

    def encode(self, text: str) -> bytes:
        """Raises `ValueError`, whose text completes a sentence about the value."""
        if text in ("", "-"):
            return ABSENT
        if self.field in ("src", "dst"):
            return self._encode_address(text)
        if self.field == "action":
            return _name(text, "an action").upper()
        return _protocol(text) if self.field == "proto" else _port(text)

    def refuse_other_prefix(self, text: str) -> None:
        """A question about another size of network than was counted has no answer."""
        address, _, length = text.partition("/")
        if length.isdecimal() and len(length) < 4 and self.field in ("src", "dst"):
            whole = 8 * len(_address(address))
            kept = self.bits4 if whole == 32 else self.bits6
            if kept != int(length) <= whole:
                side = "narrower" if int(length) > kept else "wider"
                raise ValueError(
                    f"is {side} than the /{kept} networks that were counted; count again with "
                    f"--key {self.field}/{length}"
                )

    def _encode_address(self, text: str) -> bytes:
        text, slash, length = text.partition("/")
        packed = _address(text)
        if len(packed) == 6 and not slash:
            return b"\x06" + packed
        whole, kept = 8 * len(packed), self.bits4 if len(packed) == 4 else self.bits6
        if slash and not (length.isdecimal() and len(length) < 4 and kept <= int(length) <= whole):
            raise ValueError(f"is not one address or one /{kept} network")
        if kept < whole:
            dropped = whole - kept
            packed = (int.from_bytes(packed) >> dropped << dropped).to_bytes(len(packed))
        return bytes([len(packed)]) + packed


def is_name(part: bytes) -> bool:
    """Whether an encoded part is text for which there is no number."""
    return part[0] > _NAME_TAG


def _address(text: str) -> bytes:
    try:
        if match := _IPV4.fullmatch(text) or _PADDED_IPV4.fullmatch(text):
            return bytes(map(int, match.groups()))
        if match := _MAC.fullmatch(text):
            return bytes(int(pair, 16) for pair in text.split(match[1]))
        bare = text[1:-1] if text[:1] + text[-1:] == "[]" else text
        address = ipaddress.IPv6Address(bare)
    except ValueError:
        raise ValueError("is not an IP or MAC address") from None
    return (address.ipv4_mapped or address).packed


def _port(text: str) -> bytes:
    if match := _NUMBER.fullmatch(text):
        number = int(match[1])
    elif re.fullmatch("0[xX][0-9a-fA-F]{1,4}", text):
        number = int(text, 16)
    elif text.lower() in SERVICES:
        number = SERVICES[text.lower()]
    else:
        return _name(text, "a port").lower()
    if number > 0xFFFF:
        raise ValueError("is not a port from 0 to 65535")
    return b"\x02" + number.to_bytes(2)


def _protocol(text: str) -> bytes:
    match = _NUMBER.fullmatch(text)
    number = int(match[1]) if match else PROTOCOLS.get(text.lower())
    if number is None:
        unknown = text.lower() in ("unknown_transport", "unassigned")
        return _name("unknown" if unknown else text, "a protocol").lower()
    if number > 0xFF:
        raise ValueError("is not a protocol number from 0 to 255")
    return bytes([1, number])


def _name(text: str, what: str) -> bytes:
    numbers_will_do = what == "an action"  # Some firewalls log a code.
    if not _NAME.fullmatch(text) or not (numbers_will_do or re.search("[a-zA-Z]", text)):
        raise ValueError(f"is not {what}")
    return bytes([_NAME_TAG + len(text)]) + text.encode()


def _parse_part(text: str) -> KeyPart:
    match = _PART.fullmatch(text)
    if not match or match[1] not in FIELDS:
        raise UsageError(
            f"{text!r} is not a flow key; use {', '.join(FIELDS)}, a prefix such as src/24, "
            "several of these joined by commas, or 5tuple"
        )
    field, first, second = match.groups()
    if first is None:
        return KeyPart(field)
    if field not in ("src", "dst"):
        raise UsageError(f"{text!r} is not a flow key: only src and dst have prefixes")
    bits4, bits6 = (int(first), int(second)) if second else (min(int(first), 32), int(first))
    if bits4 > 32 or bits6 > 128:
        raise UsageError(f"{text!r} is too long a prefix: IPv4 has 32 bits and IPv6 has 128")
    return KeyPart(field, bits4, bits6)


def _ipv6_text(packed: bytes) -> str:
    text = ":{:x}:{:x}:{:x}:{:x}:{:x}:{:x}:{:x}:{:x}:".format(*struct.unpack(">8H", packed))
    for run in _ZERO_RUNS:
        before, found, after = text.partition(run)
        if found:
            return f"{before[1:]}::{after[:-1]}"
    return text[1:-1]


@dataclass(frozen=True)
class FlowCodec:
    """The codec of a key such as `src`, `src/24/48,dport` or `5tuple`."""

    key: str

    def __post_init__(self) -> None:
        if len(set(self.parts)) < len(self.parts):
            raise UsageError(f"the flow key {self.key!r} names a field twice")
        object.__setattr__(self, "key", ",".join(map(str, self.parts)))

    @cached_property
    def parts(self) -> tuple[KeyPart, ...]:
        spec = self.key.lower().replace("5tuple", ",".join(FIELDS[:5]))
        return tuple(_parse_part(text.strip()) for text in spec.split(","))

    def describe(self) -> dict[str, Any]:
        return {"kind": "flow", "key": self.key}

    def encode(self, texts: Sequence[str]) -> Keys:
        keys = [self._encode(text) for text in texts]
        offsets = np.cumsum([0, *map(len, keys)], dtype=np.int64)
        return Keys.varying(np.frombuffer(bytearray().join(keys), np.uint8), offsets)

    def _encode(self, text: str) -> bytes:
        values = [value.strip() for value in text.split(",")]
        if len(values) != len(self.parts) or not text.strip():
            wanted = "one value" if len(self.parts) == 1 else f"{len(self.parts)} values and commas"
            raise InputError(f"{text[:200]!r} is not a key of {self.key}: expected {wanted}")
        key = b""
        for part, value in zip(self.parts, values, strict=True):
            try:
                part.refuse_other_prefix(value)
                key += part.encode(value)
            except ValueError as cause:
                raise InputError(
                    f"{text[:200]!r} is not a key of {self.key}: {value[:80]!r} {cause}"
                ) from None
        return key

    def decode(self, keys: Keys) -> list[str]:
        suffixes = [
            (f"/{part.bits4}", f"/{part.bits6}") if part.is_prefix else ("", "")
            for part in self.parts
        ]
        listed = keys.to_list()
        try:
            texts = {key: _decode(key, suffixes) for key in set(listed)}
        except (IndexError, ValueError, struct.error):
            raise InputError(f"these bytes are not keys of {self.key}") from None
        return [texts[key] for key in listed]


def _decode(key: bytes, suffixes: list[tuple[str, str]]) -> str:
    values, at = [], 0
    for suffix4, suffix6 in suffixes:
        tag = key[at]
        if tag == 4:
            values.append(f"{key[at + 1]}.{key[at + 2]}.{key[at + 3]}.{key[at + 4]}{suffix4}")
        elif tag == 2:
            values.append(str(key[at + 1] << 8 | key[at + 2]))
        elif tag == 1:
            values.append(str(key[at + 1]))
        elif tag == 16:
            values.append(_ipv6_text(key[at + 1 : at + 17]) + suffix6)
        elif tag == 6:
            values.append(key[at + 1 : at + 7].hex(":"))
        elif tag > _NAME_TAG:
            values.append(key[at + 1 : at + 1 + tag - _NAME_TAG].decode("ascii"))
        elif tag == 0:
            values.append("-")
        else:
            raise ValueError("unknown tag")
        at += 1 + (tag & 0x7F)
    if at != len(key):
        raise ValueError("wrong length")
    return ",".join(values)
