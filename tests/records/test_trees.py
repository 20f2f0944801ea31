import random
from itertools import accumulate

import msgspec
import pytest

from pdpstore.errors import RecordsDamaged
from pdpstore.records import catalogue, merkle_tree, mountain_range, tree_paths
from pdpstore.records.catalogue import Catalogue, Page, Tracked, Wanted
from pdpstore.records.codec import encode, from_file, hashed
from pdpstore.records.entries import Entry, Extent
from pdpstore.records.listings import Run, parse_listing, parse_run


def runs(count):
    return [Run(bytes([n]) * 16, 0, 0, 0, n % 3 + 1, (n % 3) * 4096 + n + 1) for n in range(count)]


def proof_of(leaves, positions):
    return tree_paths.prune([run.summary() for run in leaves], {at: [encode(leaves[at])] for at in positions})


@pytest.mark.parametrize("size", range(20))
def test_a_multi_proof_places_each_leaf_at_every_small_size(size):
    leaves = runs(size)
    root = merkle_tree.summarize([run.summary() for run in leaves])
    blocks = list(accumulate((run.blocks for run in leaves), initial=0))
    sizes = list(accumulate((run.size for run in leaves), initial=0))
    rng = random.Random(size)
    subsets = [[], *([at] for at in range(size)), *(sorted(rng.sample(range(size), size // 2)) for _ in range(5))]
    for positions in subsets:
        placed = merkle_tree.verify(root, proof_of(leaves, positions), parse_run)
        assert placed == [(leaves[at], at, blocks[at], sizes[at]) for at in positions]


def alterations(steps):
    for at, step in enumerate(steps):
        yield steps[:at] + steps[at + 1 :]
        yield [*steps[:at], step, *steps[at:]]
        if isinstance(step, merkle_tree.Summary):
            for field in ("leaves", "blocks", "size"):
                for change in (1, -1, 2**62):
                    changed = msgspec.structs.replace(step, **{field: getattr(step, field) + change})
                    yield [*steps[:at], changed, *steps[at + 1 :]]
            yield [*steps[:at], msgspec.structs.replace(step, hash=bytes(32)), *steps[at + 1 :]]
        elif step is not None:
            for byte in range(len(step)):
                yield [*steps[:at], step[:byte] + bytes([step[byte] ^ 1]) + step[byte + 1 :], *steps[at + 1 :]]
        if at and steps[at - 1] != step:
            yield [*steps[: at - 1], step, steps[at - 1], *steps[at + 1 :]]


@pytest.mark.parametrize("size", range(1, 10))
def test_every_single_alteration_of_a_multi_proof_is_refused(size):
    leaves = runs(size)
    root = merkle_tree.summarize([run.summary() for run in leaves])
    for at in range(size):
        for altered in alterations(proof_of(leaves, [at])):
            with pytest.raises(RecordsDamaged):
                merkle_tree.verify(root, altered, parse_run)


def test_blocks_cannot_be_shifted_from_one_sibling_to_the_other():
    leaves = runs(3)
    root = merkle_tree.summarize([run.summary() for run in leaves])
    left, leaf, join, right, last = proof_of(leaves, [1])
    more, fewer = (msgspec.structs.replace(s, blocks=s.blocks + d) for s, d in ((left, 1), (right, -1)))
    with pytest.raises(RecordsDamaged):
        merkle_tree.verify(root, [more, leaf, join, fewer, last], parse_run)


def log_of(size):
    commits = [hashed(b"test", bytes([n])) for n in range(size)]
    peaks = [()]
    for number, commit in enumerate(commits):
        peaks.append(mountain_range.extend(peaks[-1], number, commit))
    return commits, peaks


@pytest.mark.parametrize("size", range(1, 35))
def test_every_commit_is_in_the_history_and_nothing_else_is(size):
    commits, peaks = log_of(size)
    for number in range(size):
        path = tree_paths.path(number, size, lambda at: (commits[at], peaks[at]))
        assert mountain_range.includes(peaks[size], size, number, commits[number], path)
        assert not mountain_range.includes(peaks[size], size, number, bytes(32), path)
        for earlier in range(size + 1):
            assert mountain_range.includes_earlier(peaks[earlier], earlier, number, commits[number], path) == (
                number < earlier
            )
        assert not mountain_range.includes(peaks[size], size, number, commits[number], [*path, bytes(32)])
        assert not any(
            mountain_range.includes(peaks[size], size, n, commits[number], path) for n in range(40) if n != number
        )
        for at in range(len(path)):
            assert not mountain_range.includes(
                peaks[size], size, number, commits[number], [*path[:at], bytes(32), *path[at + 1 :]]
            )


class Pages:
    def __init__(self):
        self.files = {}
        self.top = None

    def load(self, names, level):
        pages = [from_file(self.files[name], Page, "page") for name in names]
        assert all(level in (None, page.level) for page in pages)
        return pages

    @property
    def catalogue(self):
        return Catalogue(self.top.value if self.top else None, self.load)

    def update(self, changes, number):
        self.top, files = self.catalogue.updated(changes, number)
        assert self.files.keys().isdisjoint(files)
        self.files |= files


def tracked(rng):
    blocks = rng.randrange(4)
    extents = [Extent(Run(rng.randbytes(16), 0, 0, 0, blocks, blocks * 4096), blocks, bytes(16), bytes(64))] * bool(
        blocks
    )
    return Tracked(Entry(rng.randbytes(16), 0, tuple(extents)), 1, 1, 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_catalogue_behaves_as_a_sorted_dictionary(seed, monkeypatch):
    monkeypatch.setattr(catalogue, "LEAF_ROWS", 3)
    monkeypatch.setattr(catalogue, "BRANCH_ROWS", 3)
    rng = random.Random(seed)
    pages = Pages()
    model = {}
    keys = [bytes([n]) + b"k" * (n % 3) for n in range(1, 90)]
    for number in range(25):
        removing = 0.2 if number < 15 else 0.95
        chosen = rng.sample(keys, rng.choice([0, 1, 3, 40]))
        changes = {key: None if rng.random() < removing else tracked(rng) for key in chosen}
        pages.update(changes, number)
        model = {key: value for key, value in sorted((model | changes).items()) if value}
        now = pages.catalogue
        assert [(row.key, row.tracked()) for row in now.rows()] == list(model.items())
        start, end = sorted(rng.sample(keys, 2))
        assert [row.key for row in now.rows(start, end)] == [key for key in model if start <= key < end]
        position, row = now.seek(start)
        assert (position, row and row.tracked()) == (sum(key < start for key in model), model.get(start))

        owners = [key for key, value in model.items() for _ in range(value.entry.size // 4096)]
        ranks = sorted(rng.sample(range(len(owners)), min(4, len(owners))))
        steps, opened = now.prove(Wanted(blocks=ranks))
        placed = merkle_tree.verify(pages.top.summary if pages.top else merkle_tree.EMPTY, steps, parse_listing)
        assert [(p.leaf.key, p.blocks) for p in placed] == sorted({(owners[r], owners.index(owners[r])) for r in ranks})
        assert opened == {p.leaf.key: model[p.leaf.key] for p in placed}
        assert len(set(now.page_hashes())) >= len(model) / 3
