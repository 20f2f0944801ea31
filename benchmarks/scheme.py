"""CPU time of the mathematics alone, beside hashlib on the same bytes: `python -m benchmarks.scheme [--quick]`."""

import hashlib
import os
import time
from collections.abc import Sequence

import blake3

from benchmarks.measuring import fastest, show
from pdpstore.scheme import curve, group_signatures, group_signing, kernel, retag_shares
from pdpstore.scheme.basis import Basis, Powers
from pdpstore.scheme.block_names import block_name
from pdpstore.scheme.curve import name_point
from pdpstore.scheme.prove import Proving
from pdpstore.scheme.secret_scalars import random_scalar
from pdpstore.scheme.tags import Tagger, tag_key_public
from pdpstore.scheme.verify import Item, Statement, check, equation, verify

BLOCK_SIZE = 256 << 10
SAMPLE = 460
BATCH = 16  # blocks in one call to the tagger


class Bench:
    def __init__(self, runs: int) -> None:
        self.runs = runs
        self.basis = Basis(random_scalar(), BLOCK_SIZE)
        self.x = random_scalar()
        (self.basis_seconds,) = fastest(1, self.make_powers)
        self.tagger = Tagger(self.basis, self.x)
        self.key = tag_key_public(self.x)
        self.blocks = [os.urandom(BLOCK_SIZE) for _ in range(SAMPLE)]
        self.names = [block_name(bytes(32), 0, bytes(16), i, BLOCK_SIZE) for i in range(SAMPLE)]
        self.tags = self.tagger.tag(self.names, self.blocks)

    def make_powers(self) -> None:
        self.powers = Powers(self.basis.powers())

    def statement(self, keys: Sequence[bytes]) -> Statement:
        """A new one each time, so that no hashed name is carried from run to run."""
        sample = [Item(i, self.names[i], key) for i, key in enumerate(keys)]
        return Statement(b"benchmark", bytes(32), self.basis.public, sample)

    def prove(self, keys: Sequence[bytes], tags: Sequence[bytes], blocks: Sequence[bytes]) -> bytes:
        proving = Proving(self.statement(keys), self.powers, dict(enumerate(tags)))
        for label, block in enumerate(blocks):
            proving.add(label, block)
        return proving.finish()

    def tag_and_digest(self) -> None:
        for at in range(0, SAMPLE, BATCH):
            blocks = self.blocks[at : at + BATCH]
            self.tagger.tag(self.names[at : at + BATCH], blocks)
            for block in blocks:
                blake3.blake3(block, key=bytes(32)).digest()

    def hash_all(self, algorithm: str) -> None:
        for block in self.blocks:
            hashlib.new(algorithm, block).digest()

    def tagging(self) -> dict[str, float]:
        small = [block[:100] for block in self.blocks]
        guest = Tagger(self.powers, self.x)
        md5, ours, short, as_guest = fastest(
            self.runs,
            lambda: self.hash_all("md5"),
            self.tag_and_digest,
            lambda: [self.tagger.tag([name], [block]) for name, block in zip(self.names, small, strict=True)],
            lambda: guest.tag(self.names[:1], self.blocks[:1]),
        )
        return {
            "make_basis_seconds": self.basis_seconds,
            "md5_mb_per_second": SAMPLE * BLOCK_SIZE / 1e6 / md5,
            "tag_and_digest_mb_per_second": SAMPLE * BLOCK_SIZE / 1e6 / ours,
            "tag_and_digest_speed_over_md5": md5 / ours,
            "tag_100_byte_block_microseconds": short / SAMPLE * 1e6,
            "guest_tag_mb_per_second": BLOCK_SIZE / 1e6 / as_guest,
        }

    def parts_of_tagging(self) -> dict[str, float]:
        points = [name_point(name) for name in self.names]
        parts = {
            "content": lambda: [self.basis.commit(block) for block in self.blocks],
            "name": lambda: [name_point(name) for name in self.names],
            "secret": lambda: [curve.mul(point, self.x).compress() for point in points],
            "digest": lambda: [blake3.blake3(block, key=bytes(32)).digest() for block in self.blocks],
        }
        seconds = zip(parts, fastest(self.runs, *parts.values()), strict=True)
        return {f"tag_{part}_microseconds": spent / SAMPLE * 1e6 for part, spent in seconds}

    def auditing(self) -> dict[str, float]:
        keys = [self.key] * SAMPLE
        proof = self.prove(keys, self.tags, self.blocks)
        works = [lambda: self.hash_all("sha256"), lambda: self.prove(keys, self.tags, self.blocks)]
        sha256, proving, verifying = fastest(self.runs, *works, lambda: verify(self.statement(keys), proof))
        sha256_elapsed, proving_elapsed = fastest(self.runs, *works, clock=time.perf_counter)
        claim = equation(self.statement(keys), proof)
        (pairings,) = fastest(self.runs, lambda: check(claim))
        return {
            "proof_bytes": len(proof),
            "sha256_460_blocks_ms": sha256 * 1e3,
            "prove_460_blocks_ms": proving * 1e3,
            "prove_460_blocks_time_over_sha256": proving / sha256,
            "prove_460_blocks_elapsed_ms": proving_elapsed * 1e3,
            "prove_460_blocks_elapsed_over_sha256": proving_elapsed / sha256_elapsed,
            "verify_460_blocks_ms": verifying * 1e3,
            "verify_460_blocks_time_over_sha256": verifying / sha256,
            "verify_pairings_alone_ms": pairings * 1e3,
        }

    def parts_of_proving(self) -> dict[str, float]:
        statement = self.statement([self.key] * SAMPLE)
        quotient = [random_scalar() for _ in range(self.powers.count - 1)]

        def combine() -> None:
            combination = kernel.combination(self.powers.count)
            for label, block in enumerate(self.blocks):
                combination.add(statement.nu[label], block)
            combination.coefficients()

        tags, blocks, powers = fastest(
            self.runs,
            lambda: Proving(statement, self.powers, dict(enumerate(self.tags))),
            combine,
            lambda: self.powers.commit_polynomial(quotient),
        )
        return {"prove_tags_ms": tags * 1e3, "prove_blocks_ms": blocks * 1e3, "prove_powers_ms": powers * 1e3}

    def many_writers(self) -> dict[str, float]:
        """Short blocks, since a verifier's work does not depend on their length."""
        xs = [random_scalar() for _ in range(SAMPLE)]
        blocks = [block[:100] for block in self.blocks]
        keys = [tag_key_public(x) for x in xs]
        tags = [Tagger(self.basis, x).tag([self.names[i]], [blocks[i]])[0] for i, x in enumerate(xs)]
        proof = self.prove(keys, tags, blocks)

        def first_time() -> None:
            curve.parse_key.cache_clear()
            verify(self.statement(keys), proof)

        cold, warm = fastest(self.runs, first_time, lambda: verify(self.statement(keys), proof))
        return {
            "proof_460_keys_bytes": len(proof),
            "verify_460_keys_ms": warm * 1e3,
            "verify_460_keys_not_seen_before_ms": cold * 1e3,
        }

    def revoking(self) -> dict[str, float]:
        new_x = random_scalar()
        factor = retag_shares.retag_factor(self.x, new_x)
        new_key = tag_key_public(new_x)
        moved = retag_shares.move_tags(self.tags, factor)
        moving, checking = fastest(
            self.runs,
            lambda: retag_shares.move_tags(self.tags, factor),
            lambda: retag_shares.check_moved(self.key, new_key, self.tags, moved),
        )
        return {
            "move_tag_microseconds": moving / SAMPLE * 1e6,
            "check_moved_tag_microseconds": checking / SAMPLE * 1e6,
        }

    def group_signing(self) -> dict[str, float]:
        gamma, opener, m = (random_scalar() for _ in range(3))
        public = group_signing.group_public(gamma, opener)
        credential = group_signing.issue(gamma, group_signing.member_of(m).commitment)
        signature = group_signing.sign(public, credential, m, b"commit")
        signing, verifying = fastest(
            self.runs,
            lambda: group_signing.sign(public, credential, m, b"commit"),
            lambda: group_signatures.verify(public, b"commit", signature),
        )
        return {"group_sign_ms": signing * 1e3, "group_verify_ms": verifying * 1e3}


def measure(quick: bool = False) -> dict[str, float]:
    """CPU time unless named `elapsed`, at the default block size: the best of 15 runs, or with `quick` one run."""
    bench = Bench(runs=1 if quick else 15)
    figures = bench.tagging() | bench.parts_of_tagging() | bench.auditing() | bench.parts_of_proving()
    return figures | bench.many_writers() | bench.revoking() | bench.group_signing()


if __name__ == "__main__":
    show(measure)
