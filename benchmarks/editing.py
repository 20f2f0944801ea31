"""What an edit costs on a real S3 server, and what many edits do to an object in a folder.

`python -m benchmarks.editing [--quick]`
"""

import hashlib
import random
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import pdpstore
from benchmarks.measuring import GIB, MIB, cpu_seconds, random_file, show
from pdpstore.audit.options import AuditOptions
from pdpstore.edit.edit import edit
from pdpstore.prover.prover import Prover
from pdpstore.records import paths
from pdpstore.records.pins import NoPins
from tests.harness.audits import new_audit
from tests.harness.servers import Server, minio_server
from tests.harness.support import handle_of

KIB = 1024
SAMPLE = 460


class Traffic:
    """The requests of a boto3 client, and the bytes of their bodies in both directions."""

    def __init__(self, client) -> None:
        self.sent: list[int] = []
        self.received: list[int] = []
        client.meta.events.register("before-send.s3", self._note_request)
        client.meta.events.register("after-call.s3", self._note_reply)

    def _note_request(self, request, **_) -> None:
        self.sent.append(int(request.headers.get("Content-Length", 0)))

    def _note_reply(self, http_response, parsed, **_) -> None:
        self.received.append(parsed["ContentLength"] if "Body" in parsed else len(http_response.content))


def _block_names(handle, key: str) -> list[tuple[bytes, int]]:
    extents = handle.record_files.extents(handle.log.lookup(key.encode())[1].entry)
    return [(extent.run.segment, extent.run.first + at) for extent in extents for at in range(extent.run.blocks)]


def _digest_with_insert(path: Path, at: int, inserted: bytes) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.sha256()
        while wanted := min(at - file.tell(), 16 * MIB):
            digest.update(file.read(wanted))
        digest.update(inserted)
        return hashlib.file_digest(file, lambda: digest).digest()


def insert_on_s3(server: Server, scratch: Path, size: int) -> dict[str, float]:
    """1 KiB inside a block in the middle, through a vault that has only just been opened."""
    bucket = server.new_bucket()
    home = scratch / "home"
    plain = server.client(read_timeout=600)
    place = f"s3://{bucket}"
    source = random_file(scratch / "large", size)
    at = size // 2 + 255 * KIB + 512
    inserted = random.Random(0).randbytes(KIB)
    vault = pdpstore.init(place, client=plain, home=home)
    with source.open("rb") as file:
        vault.put("large", file)
    before = set(_block_names(vault._handle, "large"))
    client = server.client(read_timeout=600)
    traffic = Traffic(client)
    began = time.perf_counter()
    pdpstore.open(place, client=client, home=home).insert("large", at, inserted)
    seconds = time.perf_counter() - began
    stored = hashlib.sha256()
    for chunk in plain.get_object(Bucket=bucket, Key="large")["Body"].iter_chunks(16 * MIB):
        stored.update(chunk)
    if stored.digest() != _digest_with_insert(source, at, inserted):
        raise RuntimeError("the edited object is not the old one with the new bytes in it")
    source.unlink()
    vault.verify()
    return {
        "insert_object_mib": size / MIB,
        "insert_blocks_tagged": len(set(_block_names(vault._handle, "large")) - before),
        "insert_mib_through_client": (sum(traffic.sent) + sum(traffic.received)) / MIB,
        "insert_requests": len(traffic.sent),
        "insert_seconds": seconds,
    }


class RemoteProver(Prover):
    """So that a report counts the replies that an auditor elsewhere would receive."""

    remote = True


def _audit(place: Path, home: Path, key: str) -> dict[str, float]:
    """By a prover and an auditor that remember nothing."""
    handle = handle_of(place, home)
    reports = []
    options = AuditOptions(blocks=SAMPLE, keys=[key])
    cpu = cpu_seconds(
        lambda: reports.append(new_audit("", RemoteProver(handle), handle.key.owner, NoPins(), options).run())
    )
    reports[0].raise_unless_intact()
    return {
        "cpu_seconds": cpu,
        "bytes_read": reports[0].bytes_read,
        "proof_bytes": reports[0].proof_bytes,
        "reply_bytes": reports[0].bytes_received,
    }


def _edit_at_random(handle, model: bytearray, chance: random.Random, block_size: int) -> int:
    """An insert, replace, remove or append of 1 byte to a block, most of them small. Gives the blocks tagged."""
    length = int(block_size ** chance.random())
    at = chance.randrange(len(model) - block_size)
    kinds = [(at, 0, length), (at, length, length), (at, length, 0), (len(model), 0, length)]
    at, removed, added = chance.choices(kinds, weights=(3, 3, 3, 1))[0]
    new = chance.randbytes(added)
    model[at : at + removed] = new
    return len(edit(handle, "edited", at, removed, new).tagged)


def wear(scratch: Path, name: str, blocks: int, block_size: int, edits: int, audits: int) -> dict[str, float]:
    """Audits of the edited object and of a fresh copy take turns, and their medians are compared."""
    place = scratch / name
    home = scratch / "home"
    chance = random.Random(blocks)
    vault = pdpstore.init(place, block_size=block_size, home=home)
    model = bytearray(chance.randbytes(blocks * block_size))
    handle = handle_of(place, home)
    vault.put("edited", bytes(model))
    tagged = [_edit_at_random(handle, model, chance, block_size) for _ in range(edits)]
    equal = vault.get("edited") == (place / "edited").read_bytes() == model
    if not equal:
        raise RuntimeError("the edited object does not equal the model")
    vault.put("fresh", bytes(model))
    vault.sync()
    vault.verify(full=True)
    rows = [{key: _audit(place, home, key) for key in ("edited", "fresh")} for _ in range(audits)]
    figures = {
        "edits": edits,
        "block_kib": block_size / KIB,
        "object_mib": len(model) / MIB,
        "equals_model": int(equal),
        "most_blocks_tagged_by_one_edit": max(tagged),
        "mean_blocks_tagged_by_one_edit": statistics.mean(tagged),
        "extents": len(handle.record_files.extents(handle.log.lookup(b"edited")[1].entry)),
        "blocks_over_fresh_copy": len(_block_names(handle, "edited")) / len(_block_names(handle, "fresh")),
    }
    for cost in rows[0]["fresh"]:
        edited, fresh = (statistics.median(row[key][cost] for row in rows) for key in ("edited", "fresh"))
        figures |= {f"audit_{cost}": edited, f"audit_{cost}_over_fresh_copy": edited / fresh}
    shutil.rmtree(place)
    return {f"{name}_{label}": value for label, value in figures.items()}


def old_bytes_served(scratch: Path, trials: int) -> dict[str, float]:
    """After an edit that keeps the size, the host puts back the object and every record file that it had before."""
    place = scratch / "stale"
    home = scratch / "home"
    chance = random.Random(0)
    caught = 0
    vault = pdpstore.init(place, block_size=4 * KIB, home=home)
    for trial in range(trials):
        key = f"object-{trial}"
        vault.put(key, chance.randbytes(64 * KIB))
        old = {path: path.read_bytes() for path in (place / key, *(place / paths.TABLES).glob("*/*"))}
        vault.replace(key, chance.randrange(63 * KIB), chance.randbytes(KIB))
        vault.verify(keys=[key])
        for path, content in old.items():
            path.write_bytes(content)
        caught += vault.audit(keys=[key], sweep=False).verdict == "damaged"
    if caught < trials:
        raise RuntimeError("an audit accepted the bytes from before an edit")
    return {"pre_edit_bytes_trials": trials, "pre_edit_bytes_caught": caught}


def measure(quick: bool = False) -> dict[str, float]:
    """`sparse` has as many blocks as 1 GiB has at the default size; in `dense`, each block is hit about twice.

    A folder rewrites the whole file at each edit, so both use small blocks. That weighs an audit's bookkeeping more
    heavily against its reading than the default size does.
    """
    edits, audits = (40, 1) if quick else (1000, 7)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        with minio_server(scratch / "server") as server:
            figures = insert_on_s3(server, scratch, 32 * MIB if quick else GIB)
        shutil.rmtree(scratch / "server")
        return {
            **figures,
            **wear(scratch, "sparse", 160 if quick else 4096, 4 * KIB, edits, audits),
            **wear(scratch, "dense", 20 if quick else 512, 16 * KIB, edits, audits),
            **old_bytes_served(scratch, 2 if quick else 20),
        }


if __name__ == "__main__":
    show(measure)
