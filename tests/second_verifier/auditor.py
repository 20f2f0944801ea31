"""format.md, "An audit": Open and Challenge, for a whole vault. Declared blocks are reported, and never followed up."""

import secrets
from collections import namedtuple

from tests.second_verifier import scheme, trees
from tests.second_verifier.encoding import (
    Basis,
    Opening,
    Response,
    enc,
    hashed,
    pack_message,
    read,
    require,
    unpack_message,
)
from tests.second_verifier.log import Log, verify_ed25519

WHOLE_VAULT = (b"", b"", ())
Challenge = namedtuple("Challenge", "vault number hash scope seed count ranks blocks alone")
Block = namedtuple("Block", "key index")
Outcome = namedtuple("Outcome", "proved declared")


class Auditor:
    """Opens a vault through `exchange(route, request)`. Whatever does not verify raises `Rejected`."""

    def __init__(self, owner, exchange, pins=()):
        self._exchange = exchange
        request = (hashed("vault", owner), [pin.number for pin in pins], WHOLE_VAULT, ())
        opening = read(Opening, unpack_message(exchange("open", pack_message(request))))
        self.log, self._site = Log(owner, opening), opening.site
        require(len(opening.paths) == len(pins), "one path for each pin")
        for pin, path in zip(pins, opening.paths, strict=True):
            self.log.verify_pin(pin, path)

        catalogue = read(trees.Summary, self.log.catalogue)
        opened = trees.open_tree(opening.catalogue, catalogue, trees.listing_leaf)
        self._overridden = [one for one in opened if one.leaf.key in self.log.written]
        self._kept = catalogue.blocks - sum(one.blocks for one in self._overridden)
        self._recent = [listing for _, listing in sorted(self.log.written.items()) if listing is not None]
        self.blocks = self._kept + sum(listing.shape.blocks for listing in self._recent)

    def challenge(self, count=0, ranks=()):
        """Have `count` random blocks proved, or those of the given ranks."""
        head, seed = self.log.head, secrets.token_bytes(32)
        challenge = Challenge(self.log.vault, head.number, head.hash, WHOLE_VAULT, seed, count, ranks, (), False)
        response = read(Response, unpack_message(self._exchange("challenge", pack_message(challenge))))
        opened = trees.open_tree(response.catalogue, self.log.catalogue, trees.listing_leaf)
        sample = [self._locate(rank, opened) for rank in ranks or scheme.draw_ranks(seed, count, self.blocks)]
        declared = dict(response.declared)
        require(all(0 <= position < len(sample) for position in declared), "declared block is not in the sample")

        groups = self._items_by_basis(sample, declared, response.shapes)
        require(len(response.proofs) == len(groups), "one proof for each basis")
        context = hashed("audit", enc((challenge, response.declared)))
        for (basis, items), proof in zip(sorted(groups.items()), response.proofs, strict=True):
            scheme.verify_proof(context, seed, read(Basis, self.log.roster.bases[basis]).public, items, proof)
        if self.log.roster.sites is not None:
            answer = self.log.message("answer", enc((challenge, response.declared, response.proofs)))
            verify_ed25519(self.log.roster.sites[0][self._site][3], response.signature, answer)

        blocks = [Block(listing.key, index) for listing, index in sample]
        proved = [block for position, block in enumerate(blocks) if position not in declared]
        return Outcome(proved, {blocks[position]: status for position, status in declared.items()})

    def _locate(self, rank, opened):
        """The Listing of a rank, and the block's rank in that object."""
        if rank < self._kept:
            for skipped in self._overridden:
                if skipped.rank <= rank:
                    rank += skipped.blocks
            listing, index = trees.holding(opened, rank)
            require(listing.key not in self.log.written, "overridden entry in the sample")
            return listing, index
        rank -= self._kept
        for listing in self._recent:
            if rank < listing.shape.blocks:
                return listing, rank
            rank -= listing.shape.blocks
        raise ValueError("the vault has no such rank")

    def _items_by_basis(self, sample, declared, shapes):
        writes = list(dict.fromkeys(listing for listing, _ in sample))
        require(len(shapes) == len(writes), "one multi-proof for each write")
        require(None not in shapes, "a ranked block has no name")
        runs = {
            listing: trees.open_tree(steps, listing.shape, trees.run_leaf)
            for listing, steps in zip(writes, shapes, strict=True)
        }
        block_size, groups = self.log.roster.block_size, {}
        for position, (listing, index) in enumerate(sample):
            if position not in declared:
                run, j = trees.holding(runs[listing], index)
                require(run.blocks == -(-run.size // block_size), "run does not fit its bytes")
                length = min(block_size, run.size - j * block_size)
                name = scheme.block_name(self.log.vault, run.basis, run.segment, run.first + j, length)
                groups.setdefault(run.basis, []).append(scheme.Item(position, name, self.log.audit_key(run.tag_key)))
        return groups
