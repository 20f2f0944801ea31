"""The default audit detects damage to a share of the blocks, of the bytes or of the objects."""

import pytest

import pdpstore
from pdpstore.audit.auditor import Auditor
from pdpstore.audit.options import AuditOptions
from pdpstore.protocol.messages import UNSUPPORTED, Scope
from pdpstore.prover import prover
from pdpstore.prover.prover import Prover
from pdpstore.records.catalogue import Wanted
from pdpstore.records.pins import NoPins
from pdpstore.scheme.sampling import draw
from pdpstore.verifier import size_sample
from pdpstore.verifier.seeds import Seeds
from tests.harness.audits import adopt_files, checkpoint
from tests.harness.endpoints import serving
from tests.harness.support import BLOCK, cli, data, handle_of, overwrite

EVERY_MEASURE = {"blocks": 0.99, "bytes": 0.99, "objects": 0.99}


@pytest.fixture
def mostly_tiny(local, folder):
    adopt_files(folder, {f"s{number}": data(1, number) for number in range(1500)} | {"big": data(2 * BLOCK)})
    return local


class Outdated(Prover):
    def exchange(self, route, request):
        return UNSUPPORTED if route == "locate" else super().exchange(route, request)


def opened(folder, scope=Scope()):  # noqa: B008
    handle = handle_of(folder)
    auditor = Auditor(Prover(handle), handle.key.owner, NoPins())
    auditor.open(scope)
    return auditor


def test_the_loss_of_most_bytes_is_found_among_tiny_blocks(mostly_tiny, folder):
    assert mostly_tiny.verify().confidence_by == EVERY_MEASURE
    overwrite(folder, "big", bytes(2 * BLOCK))
    assert [finding.key for finding in mostly_tiny.audit().findings] == ["big"]


def test_the_loss_of_one_of_two_objects_is_found_beside_a_large_one(local, folder):
    local.put("large", data(1500 * BLOCK))
    local.put("tiny", b"x")
    overwrite(folder, "tiny", b"y")
    assert [finding.key for finding in local.audit().findings] == ["tiny"]


@pytest.mark.parametrize(("objects", "size"), [(2000, 10), (200, 10 * BLOCK), (200, 10 * BLOCK - 100)])
def test_equal_objects_need_few_extra_blocks(local, folder, objects, size):
    adopt_files(folder, {f"{number}": data(size, number) for number in range(objects)})
    report = local.verify()
    assert report.blocks_checked <= 1.1 * AuditOptions().sample_size(2000)
    assert (report.confidence_by, report.proof_bytes) == (EVERY_MEASURE, 320)


def test_a_given_number_of_blocks_is_all_that_is_checked(mostly_tiny):
    report = mostly_tiny.verify(blocks=100)
    assert report.blocks_checked == 100
    assert report.confidence_by["bytes"] == pytest.approx(100 / 1502)


def test_an_older_endpoint_leaves_measures_uncovered_but_a_newer_one_cannot_pose_as_one(mostly_tiny, folder):
    def audit(kind):
        with serving(folder, prover=lambda handle, _: kind(handle)) as url:
            return cli("audit", folder, "--prover", url, "--json").json

    old = audit(Outdated)
    assert (old["verdict"], old["confidence_by"]) == ("intact", EVERY_MEASURE | {"bytes": None})
    assert "not drawn by bytes" in old["notes"][0]
    assert audit(Prover)["confidence_by"] == EVERY_MEASURE
    assert audit(Outdated)["verdict"] == "inconclusive"


@pytest.mark.parametrize("prefix", [b"", b"b"])
def test_each_position_leads_to_the_block_that_holds_it(local, folder, prefix):
    adopt_files(
        folder, {"a": data(BLOCK + 5), "b0": b"", "b1": data(3 * BLOCK), "b2": data(9), "b3": data(7), "c": b"c"}
    )
    local.put("b2", data(2 * BLOCK + 1))
    local.insert("b1", BLOCK + 10, b"inserted")
    auditor = opened(folder, Scope(prefix))
    population = auditor.population
    auditor.challenge(ranks=range(population.blocks))
    targets = auditor.claimed[0].targets
    offsets = []
    expected = []
    for rank, target in enumerate(targets):
        first = sum(before.end - before.start for before in targets[:rank])
        offsets += [first, first + target.end - target.start - 1]
        expected += [(rank, target.end - target.start)] * 2
    blocks, objects = auditor.locate(offsets, range(population.objects))
    assert blocks == expected
    assert [hit.listing.key for hit in objects for _ in hit.ranks] == [target.key for target in targets]
    assert [rank for hit in objects for rank in hit.ranks] == list(range(population.blocks))


def test_the_chance_of_detection_by_bytes_is_the_stated_one(local, folder):
    """Two full blocks hold a tenth of the bytes, and one in 500 of the blocks."""
    sizes = {"a": 2 * BLOCK, "b": 17 * BLOCK} | {f"s{number}": 4 for number in range(1000)}
    adopt_files(folder, {key: data(size) for key, size in sizes.items()})
    options = AuditOptions(confidence=0.8, damage=0.1)
    auditor = opened(folder)
    blocks = auditor.population.blocks
    count = options.sample_size(blocks)
    auditor.chance = Seeds(bytes(32))
    samples = (
        {*draw(auditor.chance.seed(), blocks, count), *size_sample.extra_ranks(auditor, count, options)}
        for _ in range(400)
    )
    assert 0.76 < sum(not sample.isdisjoint({0, 1}) for sample in samples) / 400 < 0.88


def test_a_receipt_replays_the_sample_by_size(mostly_tiny, folder, tmp_path):
    assert cli("audit", folder, "--receipt", tmp_path / "receipt").code == 0
    assert pdpstore.verify_receipt(tmp_path / "receipt").vaults[0].report.confidence_by == EVERY_MEASURE


def test_deleted_empty_objects_cannot_dilute_the_sample_by_objects(local, folder, monkeypatch):
    live = {"large": data(1500 * BLOCK)} | {f"doc/{number}": data(5, number) for number in range(20)}
    adopt_files(folder, live | {f"lock/{number}": b"" for number in range(20)})
    checkpoint(folder)
    local.delete_folder("lock")
    local.put("doc/new", b"new")
    assert (local.verify().objects, local.verify().confidence_by) == (22, EVERY_MEASURE)
    monkeypatch.setattr(prover, "evidence_for", lambda view, _: view.catalogue.prove(Wanted(leaves=[]))[0])
    report = local.audit()
    assert (report.objects, report.confidence_by["objects"]) == (42, None)
    assert "by objects" in report.notes[0]


def test_an_edit_during_the_audit_does_not_make_a_sample_count_as_every_block(local, folder, monkeypatch):
    def after_an_edit(prover, challenge):
        if not edited:
            edited.append(local.replace("a", 0, data(300 * BLOCK, 1)))
        return answer(prover, challenge)

    edited = []
    answer = prover.Prover.answer
    local.put("a", data(900 * BLOCK))
    monkeypatch.setattr(prover.Prover, "answer", after_an_edit)
    report = pdpstore.open(folder).audit(blocks=50)
    assert (report.verdict, report.confidence < 0.5, report.coverage) == ("intact", True, None)
