"""format.md: the roster, signatures, and steps 1 to 3 of "Open"."""

from collections import namedtuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from tests.second_verifier import scheme, trees
from tests.second_verifier.encoding import (
    Checkpoint,
    Header,
    Member,
    Rejected,
    Roster,
    RosterName,
    TagKey,
    dec,
    enc,
    hashed,
    labelled,
    read,
    require,
    u32,
)

OWNER, GROUP, QUORUM = 0, -1, -2
PUT, REMOVE, MOVE, CONDEMN, COLLECT = 1, 2, 6, 7, 8
Pin = namedtuple("Pin", "number hash roster")


def verify_ed25519(key, signature, message):
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except (InvalidSignature, ValueError) as error:
        raise Rejected("signature") from error


class Log:
    """The verified state at an Opening's head. `written` has a Listing, or None, for each key changed since `base`."""

    def __init__(self, owner, opening):
        self.owner, self.vault = owner, hashed("vault", owner)
        content, signature = opening.roster
        verify_ed25519(owner, signature, self.message("roster", content))
        self.roster = read(Roster, dec(content))
        self.roster_name = RosterName(self.roster.serial, self.roster.since, hashed("roster", content))

        header = read(Header, opening.header)
        checkpoint = read(Checkpoint, header.checkpoint)
        self.base, self.catalogue, self.moved = header.number, checkpoint.catalogue, set(checkpoint.moved)
        self.written, self.hashes, self._peaks = {}, {}, opening.peaks
        signer = opening.signature[0]
        require(signer == OWNER or self.roster.since != header.number, "only the owner changes the roster")
        self._append(header, opening.signature, ())
        self._base_peaks = self._peaks
        for commit in opening.commits:
            self._follow(*commit)

    def message(self, label, data):
        return labelled(label, self.vault + data)

    def audit_key(self, index):
        tag_key = read(TagKey, self.roster.tag_keys[index])
        return self.audit_key(tag_key.heir) if index in self.moved else tag_key.public

    def verify_pin(self, pin, path):
        require(pin.number <= self.head.number, "rollback")
        if pin.number >= self.base:
            require(self.hashes[pin.number] == pin.hash, "fork")
            return
        trees.verify_path(self._base_peaks, self.base + 1, pin.number, pin.hash, path)
        if self.roster_name != pin.roster:
            since = self.roster.since
            require(self.roster.serial > pin.roster.serial and since > pin.number, "roster is older than the pin's")
            below_peak = path[: (since ^ pin.number).bit_length() - 1]
            trees.verify_path(self.roster.peaks, since, pin.number, pin.hash, below_peak)

    def _follow(self, fields, signature, changes):
        header = read(Header, fields)
        require((header.number, header.previous) == (self.head.number + 1, self.head.hash), "broken chain")
        require(header.checkpoint is None, "checkpoint after the base")
        require(header.public_changes == hashed("changes", enc(changes)), "changes are not the commit's")
        self._append(header, signature, changes)
        for kind, subject, *_ in changes:
            if kind == PUT:
                listing, _ = trees.listing_leaf(subject)
                self.written[listing.key] = listing
            elif kind == REMOVE:
                self.written[subject] = None
            elif kind == MOVE:
                require(signature[0] in (OWNER, QUORUM), "only the owner or a quorum moves tags")
                self.moved.add(subject)

    def _append(self, header, signature, changes):
        require(header.roster == self.roster_name, "another roster")
        require(header.base == self.base, "another base")
        require(len(self._peaks) == header.number.bit_count(), "another history")
        require(header.history == trees.history(self._peaks), "another history")
        commit = hashed("commit", enc(header))
        self._verify_signature(*signature, self.message("commit", commit), header, changes)
        self._peaks = trees.peaks_after(self._peaks, header.number, commit)
        self.hashes[header.number] = commit
        self.head = Pin(header.number, commit, self.roster_name)

    def _verify_signature(self, signer, value, message, header, changes):
        if signer == OWNER:
            verify_ed25519(self.owner, value, message)
        elif signer == GROUP:
            require(self.roster.group is not None, "no group")
            scheme.verify_group_signature(self.roster.group[1], message, value)
        elif signer == QUORUM:
            require(header.checkpoint is None and [change[0] for change in changes] == [MOVE], "a quorum only moves")
            self._verify_quorum(changes[0][1], value, message)
        else:
            require(0 < signer < len(self.roster.members), "no such member")
            member = read(Member, self.roster.members[signer])
            require(not member.revoked, "revoked member")
            upkeep = header.checkpoint is not None or any(change[0] in (CONDEMN, COLLECT) for change in changes)
            require(not (member.guest and upkeep), "beyond a guest's rights")
            key, endorsement, signature = value[:32], value[32:96], value[96:]
            verify_ed25519(member.signing_key, endorsement, self.message("endorsement", u32(signer) + key))
            verify_ed25519(key, signature, message)

    def _verify_quorum(self, tag_key, value, message):
        delegation = read(TagKey, self.roster.tag_keys[tag_key]).delegation
        require(delegation is not None, "no delegation")
        threshold, nodes, _ = delegation
        (votes,) = dec(value)
        for node, signature in votes:
            require(0 <= node < len(nodes), "no such node")
            verify_ed25519(nodes[node], signature, message)
        require(len({node for node, _ in votes}) >= threshold, "too few nodes")
