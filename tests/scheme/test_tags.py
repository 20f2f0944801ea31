import random
import subprocess
import sys

import pytest

from pdpstore.errors import UsageError
from pdpstore.scheme import curve, curve_tables
from pdpstore.scheme.basis import Basis, Powers
from pdpstore.scheme.block_names import block_name
from pdpstore.scheme.curve import ORDER, G, Invalid, name_point
from pdpstore.scheme.tags import Tagger, tag_key_public
from tests.scheme.world import ALPHA, BAD_POINTS, BASIS, BLOCK_SIZE, IDENTITY_G2, POWERS, flipped, value_at


@pytest.mark.parametrize("length", [1, 29, 30, 31, 777, BLOCK_SIZE])
@pytest.mark.parametrize("basis", [BASIS, POWERS], ids=["member", "guest"])
def test_a_tag_follows_its_formula(basis, length):
    block = random.Random(length).randbytes(length)
    expected = curve.mul(name_point(b"name") + curve.mul(G, value_at(block, ALPHA)), 12345).compress()
    assert Tagger(basis, 12345).tag([b"name", b"name"], [block, memoryview(block)]) == [expected, expected]
    assert len(expected) == 48


@pytest.mark.parametrize("basis", [BASIS, POWERS], ids=["member", "guest"])
def test_a_block_too_long_for_its_basis_is_refused(basis):
    with pytest.raises(Invalid, match="longer"):
        Tagger(basis, 1).tag([b"name"], [bytes(BLOCK_SIZE + 30)])


@pytest.mark.parametrize("size", [0, 3072, 4097, (1 << 20) + 1024, -4096])
def test_block_sizes_out_of_range_are_refused(size):
    with pytest.raises(UsageError, match="block size"):
        Basis(1, size)


@pytest.mark.parametrize("secret", [0, ORDER, -1])
def test_secrets_out_of_range_are_refused(secret):
    for make in (tag_key_public, lambda x: Tagger(BASIS, x), lambda alpha: Basis(alpha, BLOCK_SIZE)):
        with pytest.raises(Invalid):
            make(secret)


def test_powers_have_their_stated_size_and_are_parsed_only_as_needed():
    raw = Basis(ALPHA, 5120).powers()
    assert len(raw) == 171 * 96
    damaged = Powers(flipped(raw, -60))
    assert damaged.commit(b"short") == BASIS.commit(b"short")
    with pytest.raises(Invalid):
        damaged.commit(b"\1" * 5120)
    for cut in (b"", raw[:-1]):
        with pytest.raises(Invalid):
            Powers(cut)


def test_every_part_of_a_name_counts_and_none_is_cut_or_padded():
    parts = [bytes(32), 0, bytes(16), 0, 0]
    others = [b"\1" * 32, 1, b"\1" * 16, 1, 1]
    names = {block_name(*parts[:i], *others[i : i + 1], *parts[i + 1 :]) for i in range(6)}
    assert len(names) == 6
    for i, wrong in enumerate([bytes(33), 1 << 32, bytes(15), -1, 1 << 32]):
        with pytest.raises(ValueError):
            block_name(*parts[:i], wrong, *parts[i + 1 :])


@pytest.mark.parametrize("raw", BAD_POINTS.values(), ids=BAD_POINTS)
def test_only_canonical_points_of_the_group_parse(raw):
    with pytest.raises(Invalid):
        curve.parse_g1(raw, "a point")


def test_the_identity_is_no_key():
    with pytest.raises(Invalid, match="identity"):
        curve.parse_key(IDENTITY_G2)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 60, 460, 2100])
def test_sums_of_multiples_match_their_logarithms(count):
    rng = random.Random(count)
    points = {k: curve.mul(G, k) for k in (0, 1, -1, 2, rng.randrange(ORDER))}
    logarithms = rng.choices(list(points), k=count)
    scalars = [rng.choice([0, 1, -1, ORDER, 1 << 64, rng.getrandbits(rng.randint(1, 256))]) for _ in logarithms]
    expected = sum(k * scalar for k, scalar in zip(logarithms, scalars, strict=True)) % ORDER
    assert curve.public_sum([points[k] for k in logarithms], scalars) == curve.mul(G, expected)
    assert curve_tables.table_mul(expected) == curve.mul(G, expected)


def test_an_auditor_does_not_import_numpy():
    modules = ", ".join(
        f"pdpstore.scheme.{name}" for name in ("verify", "group_signatures", "retag_shares", "sampling", "block_names")
    )
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'numpy' not in sys.modules"], check=True)
