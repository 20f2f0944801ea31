"""Taking what audits have found as the new truth."""

from pdpstore.adopt.adopt import refuse_spread, run_adoption
from pdpstore.adopt.options import AdoptOptions, Mandate, Progress
from pdpstore.adopt.result import Adopted, Estimate
from pdpstore.audit import saved_findings
from pdpstore.errors import IntegrityError, NotFound, NotMounted
from pdpstore.protocol.messages import WHOLE
from pdpstore.prover.sweep import sweep
from pdpstore.records.codec import key_bytes
from pdpstore.records.stripes import is_spread
from pdpstore.repair.accept_log import restore_head, restore_history
from pdpstore.repair.rebuild_catalogue import restore_pages
from pdpstore.vault.handle import Handle
from pdpstore.vault.mounts import unmounted_hint
from pdpstore.vault.second_places import refuse_copy


def adopt(handle: Handle, options: AdoptOptions, progress: Progress | None = None) -> Adopted:
    """No listing shows damage that kept size and ETag, so `accept_changes` uses the open findings too."""
    mandate = Mandate(_open_findings(handle) if options.accept_changes else {})
    return run_adoption(handle, options, mandate, Adopted(handle.place), progress)


def accept(handle: Handle, key: str = "", dry_run: bool = False, progress: Progress | None = None) -> Adopted:
    """One object; or those under a key that ends in a slash; or, with no key, the whole vault and its records."""
    handle = handle.fresh()
    tally = Adopted(handle.place)
    suspects = _open_findings(handle, by_name=bool(key))
    refuse_copy(handle.site, handle.key, handle.home, handle.connection)
    if key:
        return _accept_key(handle, key, suspects, dry_run, progress)
    if hint := unmounted_hint(handle):
        raise NotMounted(f"{hint} If every object is really gone, remove their records with `pdpstore rm -r`.")
    for restore in (restore_head, restore_pages):
        if restore(handle, tally, dry_run) and dry_run:
            tally.notes.append("The objects can be checked only after that")
            tally.estimate = Estimate()
            return tally
        handle = handle.fresh()
    restore_history(handle, tally, dry_run)
    if tally.accepted and is_spread(handle.log.view().roster):
        tally.notes.append("A spread vault's objects cannot be accepted. Check them with `pdpstore repair --full`")
        return tally
    refuse_spread(handle)
    lost_tags = (seen for seen in sweep(handle, WHOLE, 0).sightings if seen.status == "records-damaged")
    suspects |= {seen.key: seen.status for seen in lost_tags}
    options = AdoptOptions(accept_changes=True, dry_run=dry_run)
    return run_adoption(handle, options, Mandate(suspects, accepting=True), tally, progress)


def _accept_key(
    handle: Handle, key: str, suspects: dict[bytes, str], dry_run: bool, progress: Progress | None
) -> Adopted:
    try:
        view, tracked = handle.log.lookup(key_bytes(key))
    except NotMounted:
        raise
    except IntegrityError as error:
        raise type(error)(
            error.cause, advice="accept the damage to the records first: run `pdpstore accept`, with no key"
        ) from None
    tally = Adopted(handle.place)
    options = AdoptOptions(prefix=key, accept_changes=True, dry_run=dry_run)
    if key.endswith("/"):
        if next(view.items(key_bytes(key)), (b"",))[0].startswith(key_bytes(key)):
            return run_adoption(handle, options, Mandate(suspects, accepting=True, named=True), tally, progress)
        raise NotFound(f"there is no tracked object under {key!r}: check the key")
    raw = key_bytes(key) if tracked else handle.checked_key(key)
    mandate = Mandate({raw: suspects.get(raw, "")}, accepting=True, key=raw, named=True)
    return run_adoption(handle, options, mandate, tally, progress)


def _open_findings(handle: Handle, by_name: bool = False) -> dict[bytes, str]:
    remembered = saved_findings.remembered(handle.home, handle.vault) if handle.home else []
    findings = [one.finding for one in remembered if by_name or not one.is_unreported]
    # An object that could not be checked may be corrupt, and the user has not been told so.
    findings = [finding for finding in findings if finding.is_damage or finding.status == "expired"]
    # Another site's lost tags are no reason to tag the leader's objects afresh.
    return {key_bytes(finding.key): "" if finding.site else finding.status for finding in findings if finding.key}
