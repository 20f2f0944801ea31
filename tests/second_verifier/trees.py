"""format.md: multi-proofs of the ranked Merkle tree, and the history of the log."""

from collections import namedtuple

from tests.second_verifier.encoding import Listing, Run, Summary, dec, enc, hashed, read, require, u64

EMPTY = Summary(bytes(32), 0, 0, 0)
Opened = namedtuple("Opened", "leaf position rank blocks")


def run_leaf(fields):
    run = read(Run, fields)
    return run, Summary(hashed("extent", enc(run)), 1, run.blocks, 0 if run.parity else run.size)


def listing_leaf(fields):
    listing = read(Listing, fields)
    shape = read(Summary, listing.shape)
    return listing._replace(shape=shape), Summary(hashed("listing", enc(listing)), 1, shape.blocks, shape.size)


def join(a, b):
    packed = b"".join(side.hash + u64(side.leaves) + u64(side.blocks) + u64(side.size) for side in (a, b))
    return Summary(hashed("node", packed), a.leaves + b.leaves, a.blocks + b.blocks, a.size + b.size)


def open_tree(steps, root, parse_leaf):
    """The leaves that a multi-proof opens, in order."""
    require(len(steps) <= 2**20, "multi-proof too long")
    stack, opened, position, rank = [], [], 0, 0
    for step in steps:
        if step is None:
            require(len(stack) >= 2, "multi-proof joins nothing")
            stack[-2:] = [join(*stack[-2:])]
            continue
        if isinstance(step, bytes):
            leaf, summary = parse_leaf(dec(step))
            opened.append(Opened(leaf, position, rank, summary.blocks))
        else:
            summary = read(Summary, step)
            require(len(summary.hash) == 32, "not a Summary")
        stack.append(summary)
        require(len(stack) <= 256, "multi-proof too deep")
        position, rank = position + summary.leaves, rank + summary.blocks
    require((stack or [EMPTY]) == [root], "multi-proof has another root")
    return opened


def holding(opened, rank):
    """The opened leaf that holds a block, and the block's rank inside it."""
    found = [one for one in opened if one.rank <= rank < one.rank + one.blocks]
    require(found, "multi-proof leaves a block closed")
    return found[0].leaf, rank - found[0].rank


def history(peaks):
    return hashed("history", b"".join(peaks))


def peaks_after(peaks, number, commit):
    """The peaks before commit `number`, with that commit added."""
    peaks = [*peaks, commit]
    while number & 1:
        peaks[-2:] = [hashed("history node", peaks[-2] + peaks[-1])]
        number >>= 1
    return peaks


def verify_path(peaks, commits, number, commit, path):
    """Require that the peaks over so many commits have this one at `number`."""
    heights = [height for height in reversed(range(commits.bit_length())) if commits >> height & 1]
    height = (commits ^ number).bit_length() - 1
    require(len(path) == height, "pin is not in the history")
    for level, sibling in enumerate(path):
        commit = hashed("history node", sibling + commit if number >> level & 1 else commit + sibling)
    require(commit == peaks[heights.index(height)], "pin is not in the history")
