import pytest

from pdpstore.scheme import curve, group_signatures, group_signing
from pdpstore.scheme.curve import ZERO_G1, G, Invalid
from tests.scheme.world import IDENTITY_G1, IDENTITY_G2, flipped

GAMMA, OPENER, ALICE, BOB = (curve.hash_scalar("test", bytes([i])) for i in range(4))
GROUP = group_signing.group_public(GAMMA, OPENER)
MEMBERS = {m: group_signing.check_join(group_signing.join_request(m, b"identity"), b"identity") for m in (ALICE, BOB)}
CREDENTIALS = {m: group_signing.issue(GAMMA, member.commitment) for m, member in MEMBERS.items()}


def signed(m, message=b"commit"):
    return group_signing.sign(GROUP, CREDENTIALS[m], m, message)


@pytest.mark.parametrize("m", [ALICE, BOB], ids=["alice", "bob"])
def test_a_members_signature_verifies_and_opens_to_that_member(m):
    group_signing.check_credential(GROUP, CREDENTIALS[m], m)
    signature = signed(m)
    group_signatures.verify(GROUP, b"commit", signature)
    assert len(signature) == 352
    opening = group_signing.open_signature(GROUP, OPENER, b"commit", signature)
    assert (
        group_signing.check_opening(GROUP, b"commit", signature, opening)
        == MEMBERS[m].trace
        == group_signing.member_of(m).trace
    )


def test_signatures_share_nothing_with_each_other_or_with_the_member():
    raw = signed(ALICE) + signed(ALICE) + CREDENTIALS[ALICE] + b"".join(MEMBERS[ALICE])
    pieces = [raw[at : at + 16] for at in range(0, len(raw), 16)]
    assert len(set(pieces)) == len(pieces)


def test_any_change_fails_a_signature():
    signature = signed(ALICE)
    changed = [flipped(signature, at, 0x20) for at in range(0, 352, 8)] + [b"", signature[:-1], signature + b"\0"]
    cases = [(GROUP, b"commit", wrong) for wrong in changed] + [(GROUP, b"other", signature)]
    groups = [group_signing.group_public(GAMMA, 5), group_signing.group_public(5, OPENER), GROUP[:-1], b""]
    for case in cases + [(other, b"commit", signature) for other in groups]:
        with pytest.raises(Invalid):
            group_signatures.verify(*case)


@pytest.mark.parametrize(
    "credential",
    [
        curve.encode(G, 5),
        curve.encode(ZERO_G1, 5),
        CREDENTIALS[BOB],
        group_signing.issue(5, MEMBERS[ALICE].commitment),
    ],
    ids=["made up", "identity", "borrowed", "of another epoch"],
)
def test_only_ones_own_credential_signs(credential):
    with pytest.raises(Invalid):
        group_signing.check_credential(GROUP, credential, ALICE)
    with pytest.raises(Invalid):
        group_signatures.verify(GROUP, b"commit", group_signing.sign(GROUP, credential, ALICE, b"commit"))


def test_a_new_epoch_reissues_from_the_stored_commitment():
    renewed = group_signing.group_public(5, OPENER)
    credential = group_signing.issue(5, MEMBERS[ALICE].commitment)
    group_signatures.verify(renewed, b"commit", group_signing.sign(renewed, credential, ALICE, b"commit"))


def test_a_group_key_with_an_identity_point_is_refused():
    for weak in (IDENTITY_G2 + GROUP[96:], GROUP[:96] + IDENTITY_G1):
        with pytest.raises(Invalid, match="identity"):
            group_signing.sign(weak, CREDENTIALS[ALICE], ALICE, b"commit")


def test_a_join_request_binds_its_context_and_both_points():
    request = group_signing.join_request(ALICE, b"identity")
    untraceable = request[:48] + MEMBERS[BOB].trace + request[96:]
    cases = [
        (request, b"other"),
        (untraceable, b"identity"),
        (group_signing.join_request(0, b"identity"), b"identity"),
    ]
    for case in [*cases, (flipped(request, -1), b"identity"), (request[:-1], b"identity")]:
        with pytest.raises(Invalid):
            group_signing.check_join(*case)


def test_a_join_request_repeats_exactly_but_its_nonce_serves_no_other_context():
    one, again, other = (group_signing.join_request(ALICE, context) for context in (b"one", b"one", b"other"))
    assert one == again
    proofs = [curve.Reader(request, "request", g1=2, scalars=2).scalars for request in (one, other)]
    assert len({(response - e * ALICE) % curve.ORDER for e, response in proofs}) == 2


def test_the_owner_cannot_frame_a_member():
    signature = signed(ALICE)
    opening = group_signing.open_signature(GROUP, OPENER, b"commit", signature)
    bobs = group_signing.open_signature(GROUP, OPENER, b"commit", signed(BOB))
    for wrong in (MEMBERS[BOB].trace + opening[48:], bobs, flipped(opening, -1)):
        with pytest.raises(Invalid, match="opening"):
            group_signing.check_opening(GROUP, b"commit", signature, wrong)

    own = group_signing.sign(GROUP, group_signing.issue(GAMMA, group_signing.member_of(7).commitment), 7, b"commit")
    bobs_ciphertext = signed(BOB)[96:192]
    with pytest.raises(Invalid):
        group_signing.open_signature(GROUP, OPENER, b"commit", own[:96] + bobs_ciphertext + own[192:])


def test_only_the_openers_key_opens():
    with pytest.raises(Invalid, match="does not open"):
        group_signing.open_signature(GROUP, OPENER + 1, b"commit", signed(ALICE))
