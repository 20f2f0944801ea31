"""An application, an auditor and a lying host, with a model of what is true.

The model checks four things:

1. A read returns the bytes of one real write, or raises an error that is not "no such object".
2. A bad block that was asked for becomes a finding, and "intact" is never said while an open finding's object is bad.
3. A finding closes only once the object is fixed, rewritten, deleted or accepted.
4. An honest host is never called damaged.
"""

import gzip
import io
import random
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import fsspec
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

import pdpstore
from pdpstore.audit.options import AuditOptions
from pdpstore.audit.prepare import prepare
from pdpstore.vault.delete import Deletion
from pdpstore.verifier.subject import Subject
from tests.harness.adoption import die_before_commit_with
from tests.harness.audits import DAY
from tests.harness.support import BLOCK
from tests.lying.host import PROVER_LIES, Prover, Store, store_lie

BUCKET = "lying"
KEYS = ("a", "b", "c")
IN_PARTS = TransferConfig(multipart_threshold=BLOCK, multipart_chunksize=2 * BLOCK, use_threads=False)
STEPS = {"put": 3, "refused_put": 1, "delete": 1, "prune": 2, "abandon_delete": 1, "revoke": 0.5, "wait": 1.5}
STEPS |= {"sync": 1, "gc": 0.5, "damage": 3, "heal": 1, "accept": 0.5, "read": 5, "torn_read": 1, "audit": 9}
STEPS |= {"resumed_audit": 1, "audit_copy": 1.5, "crashed_put": 1, "gc_during_audit": 0.5, "hidden_put": 0.7}


class World:
    def __init__(self, seed, folder, clock):
        self.random = random.Random(seed)
        # Each run stresses a few kinds of step and one lie of the prover, so that rare sequences come up.
        self.weights = [weight * self.random.choice([0.3, 1, 1, 6]) for weight in STEPS.values()]
        self.usual_lie = PROVER_LIES[seed // 4 % len(PROVER_LIES)]
        self.folder = Path(folder)
        self.clock = clock
        self.trace = []
        self.store = Store()
        self.plain = self.store.boto3()
        self.plain.create_bucket(Bucket=BUCKET)
        self.versioned = seed % 2 == 1
        if self.versioned:
            self.plain.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
        self.home = self.folder / "home"
        self.mirrored = seed % 4 == 2
        sites = [self.folder / "mirror"] * self.mirrored
        self.vault = pdpstore.init(f"s3://{BUCKET}", block_size=BLOCK, client=self.plain, home=self.home, sites=sites)
        self.s3 = pdpstore.wrap(self.store.boto3(), strict=True, home=self.home)
        self.minio = pdpstore.wrap(self.store.minio(), strict=True, home=self.home)
        self.model = {}
        self.versions = {key: [] for key in KEYS}
        self.refused = {}
        """By key, the bytes and the signed record of a put that the store refused."""
        self.deletable = {}
        """By key, the time until which an announced delete may account for the object's absence."""
        self.known_bad = set()
        self.has_misbehaved = False
        self.guests = 0
        for key in KEYS:
            self.put(key)

    def step(self):
        (name,) = self.random.choices(list(STEPS), self.weights)
        key = self.random.choice(KEYS)
        self.trace.append(f"{name} {key}")
        getattr(self, name)(key)
        self.known_bad = {key for key in self.known_bad if self.is_bad(key)}

    def stored(self, key):
        try:
            return self.plain.get_object(Bucket=BUCKET, Key=key)["Body"].read()
        except ClientError:
            return None

    def is_bad(self, key):
        stored = self.stored(key)
        return key in self.model and stored != self.model[key] and not (stored is None and self.may_be_deleted(key))

    def may_be_deleted(self, key):
        return self.deletable.get(key, -1) >= self.clock.ahead

    # What the application does.

    def content(self):
        content = self.random.randbytes(self.random.choice([50, BLOCK + 1, 5 * BLOCK + 7, 5 * BLOCK + 7]))
        return gzip.compress(content, mtime=0) if self.random.random() < 0.3 else content

    def put(self, key, content=None, client=None):
        content = content or self.content()
        answer = (client or self.s3).put_object(Bucket=BUCKET, Key=key, Body=content)
        self.model[key] = content
        self.versions[key].append(answer.get("VersionId"))

    def refused_put(self, key):
        if self.stored(key) is not None:
            content = self.content()
            with suppress(ClientError):
                self.s3.put_object(Bucket=BUCKET, Key=key, Body=content, IfNoneMatch="*")
            self.refused[key] = content, self.store.last_record
            if self.random.random() < 0.5:
                self.vault.sync()  # its checkpoint hides the withdrawal from the head's tail
                self.check_listing()

    def crashed_put(self, key):
        """A writer dies before its commit, and the host puts that write's record on other bytes."""
        if not self.is_bad(key):
            content = self.content()
            die_before_commit_with(self.vault._handle.fresh(), key, content)
            self.has_misbehaved = True
            self.overwrite(key, bytes(len(content)))
            self.sync(key)
            self.plain.put_object(Bucket=BUCKET, Key=key, Body=self.model[key])
            self.put(key)

    def delete(self, key):
        self.s3.delete_object(Bucket=BUCKET, Key=key)
        self.model.pop(key, None)
        self.put(key)

    def prune(self, key):
        if self.versioned and len(self.versions[key]) > 1:
            if self.random.random() < 0.5:
                self.lose(key)
            self.s3.delete_object(Bucket=BUCKET, Key=key, VersionId=self.versions[key].pop(0))
            self.check_listing()

    def abandon_delete(self, key):
        """A writer announces a delete and dies. The next writer settles it, which the model does not follow."""
        if not self.is_bad(key):
            Deletion(self.vault._handle, [key])
            self.plain.delete_object(Bucket=BUCKET, Key=key)
            self.deletable[key] = self.clock.ahead + 900
            self.clock.ahead += self.random.choice([0, 3600])
            self.audit(key)
            self.deletable.clear()
            self.clock.ahead += 3600
            self.put(key)
            self.vault.sync()

    def revoke(self, key):
        """A guest announces a delete that it never sends, and is revoked."""
        if not self.is_bad(key):
            home, guest = self.new_guest()
            Deletion(guest._handle, [key])
            self.vault.revoke(home.name)
            self.lose(key)
            self.audit(key)

    def new_guest(self):
        self.guests += 1
        home = self.folder / f"guest{self.guests}"
        invitation = self.vault.add_member(pdpstore.identity(home=home), home.name, guest=True)
        return home, pdpstore.join(invitation, client=self.plain, home=home)

    def wait(self, key):
        self.clock.ahead += self.random.choice([60, 3600, 2 * DAY, 400 * DAY])

    def sync(self, key):
        self.vault.sync()
        self.check_listing()

    def check_listing(self):
        assert {found.key: found.size for found in self.vault.list()} == {k: len(v) for k, v in self.model.items()}

    def gc(self, key):
        self.vault.gc()

    def accept(self, key):
        if key in self.known_bad and not self.mirrored:
            self.vault.accept(key)
            self.put(key)

    # What the host does.

    def lose(self, key):
        self.has_misbehaved = True
        version = {"VersionId": self.versions[key][-1]} if self.versioned else {}
        self.plain.delete_object(Bucket=BUCKET, Key=key, **version)

    def damage(self, key):
        self.has_misbehaved = True
        kind = self.random.choice(["flip", "flip", "lose", "refused"])
        if kind == "refused" and key in self.refused:
            content, record = self.refused[key]
            self.plain.put_object(Bucket=BUCKET, Key=key, Body=content, Metadata={"pdpstore": record})
        elif kind == "lose":
            self.lose(key)
        elif not self.is_bad(key):
            content = bytearray(self.model[key])
            content[self.random.randrange(len(content))] ^= 1
            self.overwrite(key, bytes(content))

    def overwrite(self, key, content):
        metadata = self.plain.head_object(Bucket=BUCKET, Key=key)["Metadata"] if self.stored(key) else {}
        self.plain.put_object(Bucket=BUCKET, Key=key, Body=content, Metadata=metadata)

    def heal(self, key):
        if self.is_bad(key):
            self.plain.put_object(Bucket=BUCKET, Key=key, Body=self.model[key])

    # Reads.

    def read(self, key):
        content = self.model[key]
        start = self.random.randrange(len(content))
        ways = {
            "whole": (lambda: self.get(key), content),
            "range": (lambda: self.get(key, Range=f"bytes={start}-{start + BLOCK}"), content[start:][: BLOCK + 1]),
            "suffix": (lambda: self.get(key, Range=f"bytes=-{start + 1}"), content[-start - 1 :]),
            "size": (lambda: self.s3.head_object(Bucket=BUCKET, Key=key)["ContentLength"], len(content)),
            "download": (lambda: self.download(key, TransferConfig(use_threads=False)), content),
            "parts": (lambda: self.download(key, IN_PARTS), content),
            "minio": (lambda: self.minio.get_object(BUCKET, key).read(), content),
            "fsspec": (lambda: self.file_system().cat_file(f"{BUCKET}/{key}"), content),
        }
        lie = store_lie(self.random) if self.random.random() < 0.85 else None
        for way, (fetch, expected) in ways.items():
            self.trace.append(f"  {way}")
            self.read_under(lie, key, fetch, expected)

    def read_under(self, lie, key, fetch, expected):
        self.store.lie = lie
        try:
            found = fetch()
        except Exception as error:
            self.store.lie = None
            assert lie or self.is_bad(key), error
            assert not _says_absent(error), error
        else:
            assert found == expected
        self.store.lie = None

    def get(self, key, **options):
        return self.s3.get_object(Bucket=BUCKET, Key=key, **options)["Body"].read()

    def download(self, key, config, progress=None):
        self.s3.download_fileobj(BUCKET, key, sink := io.BytesIO(), Config=config, Callback=progress)
        return sink.getvalue()

    def file_system(self):
        return fsspec.filesystem("pdpstore", strict=True, client=self.plain, home=self.home)

    def torn_read(self, key):
        """The object is overwritten during a download, by a host that gives both writes one ETag."""

        def one_etag(method, path, honestly):
            reply = honestly(without=["If-Match"])
            reply.headers |= {"etag": '"same"'} if path == f"/{BUCKET}/{key}" else {}
            return reply

        def overwrite_once(_):
            if self.model[key] == first:
                self.put(key, second)

        first, second = (self.random.randbytes(5 * BLOCK) for _ in range(2))
        self.put(key, first)
        self.store.lie = one_etag
        found = first
        with suppress(Exception):  # any error will do
            found = self.download(key, IN_PARTS, overwrite_once)
        self.store.lie = None
        assert found in (first, second)

    # Audits.

    def audit(self, key, meanwhile=None, lie=None, prover_handle=None, **options):
        options = options or self.random.choice([{}, {"full": True, "restart": True}, {"blocks": 1}, {"blocks": 1}])
        lie = lie or self.random.choice([None, None, self.usual_lie, self.usual_lie, self.random.choice(PROVER_LIES)])
        self.has_misbehaved |= bool(lie)
        self.trace.append(f"  {options}, lie: {lie}")
        asked = set()
        handle = self.vault._handle
        prover = partial(Prover, prover_handle or handle, asked, self.random, lie, meanwhile)
        report = prepare(Subject(handle.place, handle.key.owner, prover), handle.home, AuditOptions(**options)).run()
        self.trace.append(f"  {report.verdict} {[(one.key, one.status, one.ranges) for one in report.findings]}")
        still_open = {finding.key for finding in report.findings}
        assert self.known_bad <= still_open, "a finding closed while its object was bad"
        bad_and_asked = {name for name, start in asked if self.is_bad_block(name, start)}
        assert "" in still_open or bad_and_asked <= still_open, "a bad block was asked for, and no finding names it"
        if report.verdict == "intact":
            assert "blocks" in options or not any(map(self.is_bad, KEYS))
        assert self.has_misbehaved or report.verdict != "damaged"
        is_disturbed = lie or meanwhile or options.get("max_bytes") or self.deletable
        if not is_disturbed and not any(map(self.is_bad, KEYS)):
            assert report.verdict == "intact"
            self.has_misbehaved = False
        self.known_bad |= bad_and_asked & still_open
        return report

    def is_bad_block(self, key, start):
        span = slice(start, start + BLOCK)
        return self.is_bad(key) and (self.stored(key) or b"")[span] != self.model[key][span]

    def resumed_audit(self, key):
        blocks = sum(-(-len(content) // BLOCK) for content in self.model.values())
        budget = sum(map(len, self.model.values())) - BLOCK if blocks > 4 else 0
        if budget > BLOCK:
            self.audit(key, full=True, restart=True, sweep=False, max_bytes=budget)
            self.damage("a")
            self.audit(key, full=True, sweep=False, max_bytes=3 * BLOCK)

    def gc_during_audit(self, key):
        """The audit lasts so long that gc removes the records of the head which it began with."""

        def overwrite_and_collect():
            self.put(key)
            self.vault.sync()
            for _ in range(3):
                self.vault.gc()
                self.clock.ahead += 2 * DAY

        if not any(map(self.is_bad, KEYS)):
            self.sync(key)
            self.audit(key, overwrite_and_collect, full=True, restart=True)

    def hidden_put(self, key):
        """A guest overwrites an object, the host loses both writes, and the prover opens at the auditor's pin."""
        if not any(map(self.is_bad, KEYS)):
            home, guest = self.new_guest()
            self.put(key, client=pdpstore.wrap(self.store.boto3(), strict=True, home=home))
            for _ in range(2):  # with the older write still there, hiding the newer commit is beyond any audit
                self.lose(key)
                self.versions[key].pop()
            self.clock.ahead += self.random.choice([2, 3600])
            self.audit(key, lie="stale", prover_handle=guest._handle, full=True, restart=True)
            self.put(key)

    def audit_copy(self, key):
        """A sound copy of the vault is audited and then forgotten."""
        if self.mirrored:
            return
        copy = self.folder / "copy"
        pages = self.plain.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=".pdpstore/")
        records = {found["Key"]: self.stored(found["Key"]) for page in pages for found in page["Contents"]}
        for name, content in (records | self.model).items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        assert pdpstore.open(copy, home=self.home).audit().verdict == "intact"
        pdpstore.forget(copy, home=self.home)
        shutil.rmtree(copy)


def _says_absent(error):
    code = error.response["Error"]["Code"] if isinstance(error, ClientError) else getattr(error, "code", "")
    return isinstance(error, FileNotFoundError) or code in ("NoSuchKey", "404")
