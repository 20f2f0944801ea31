"""format.md, "Conventions": structures, messages and labelled hashes."""

from collections import namedtuple

import msgpack
from blake3 import blake3

MAGIC = b"PDP\x01"

Summary = namedtuple("Summary", "hash leaves blocks size")
Run = namedtuple("Run", "segment basis tag_key first blocks size parity spread_size")
Listing = namedtuple("Listing", "key attempt shape seal")
Roster = namedtuple(
    "Roster",
    "serial since block_size bases tag_keys members group annex sites single_writer open_to_auditors barred peaks",
)
Basis = namedtuple("Basis", "nonce public powers")
TagKey = namedtuple("TagKey", "nonce public in_use heir delegation")
Member = namedtuple("Member", "name signing_key tag_key guest revoked")
RosterName = namedtuple("RosterName", "serial since hash")
Header = namedtuple("Header", "number previous history time roster base checkpoint public_changes body")
Checkpoint = namedtuple("Checkpoint", "catalogue page claims moved condemned")
Opening = namedtuple("Opening", "roster header signature peaks commits paths catalogue site headers")
Response = namedtuple("Response", "catalogue shapes declared proofs bytes_read blame signature")


class Rejected(Exception):
    """The prover's answer does not verify."""


def require(condition, fault):
    if not condition:
        raise Rejected(fault)


def enc(value):
    return msgpack.packb(value, use_bin_type=True)


def dec(data):
    """Arrays come back as tuples, so that values can be compared and used as keys."""
    try:
        return msgpack.unpackb(data, raw=False, use_list=False)
    except ValueError as error:
        raise Rejected("not MessagePack") from error


def pack_message(value):
    return MAGIC + enc(value)


def unpack_message(data):
    require(data.startswith(MAGIC), "not format 1")
    return dec(data[len(MAGIC) :])


def read(structure, fields):
    require(isinstance(fields, tuple) and len(fields) == len(structure._fields), f"not a {structure.__name__}")
    return structure(*fields)


def labelled(label, data):
    return f"pdpstore/1/{label}".encode() + b"\0" + data


def hashed(label, data):
    return blake3(labelled(label, data)).digest()


def u32(number):
    return number.to_bytes(4, "big")


def u64(number):
    return number.to_bytes(8, "big")
