"""An application's HEAD. A managed download believes the size that it gives, so that is checked too."""

from pdpstore.dropin import (
    WARM_SECONDS,
    Readable,
    VaultFinder,
    confirm_object,
    key_bytes,
    open_download,
    retry_if_raced,
)
from pdpstore.errors import Changed, Error, IntegrityError, NotFound, UsageError, ignoring

from ..bucket.responses import info_of, range_of
from . import mirror_replies
from .call import Answer, Call, etags_in, require_same_write


def head_object(call: Call, directory: VaultFinder) -> Answer:
    try:
        target = directory.locate_to_read(call.bucket, call.key)
    except UsageError as error:
        if error.__cause__ is not None and call.status(error.__cause__) == 404:
            call.send()  # the whole bucket is absent, of which a HEAD has an error of its own
        raise
    if target is None:
        return call.send()
    if target.elsewhere:
        try:
            return _from_any_site(call, target)
        except NotFound:
            raise call.refusal(404, "NoSuchKey", "Not Found") from None
    try:
        return retry_if_raced(lambda: _confirmed(call, target))
    except Exception as error:
        failed = isinstance(error, IntegrityError) or mirror_replies.is_outage(call.fault(error))
        if failed and target.handle.key.sites and not call.parameters.get("VersionId"):
            with ignoring(Error):
                return _from_any_site(call, target)
        raise


def _confirmed(call: Call, target: Readable) -> Answer:
    try:
        answer = call.send()
    except Exception as error:
        fault = call.fault(error)
        if fault and (fault.status == 404 or fault.code in ("404", "NoSuchKey")):
            _confirm(call, target, None)
        raise
    _confirm(call, target, answer)
    return answer


def _confirm(call: Call, target: Readable, answer: Answer | None) -> None:
    version = call.parameters.get("VersionId") or None
    if not version and target.handle.log.lookup(key_bytes(target.key), WARM_SECONDS)[1] is None:
        return
    is_partial = not call.parameters.keys().isdisjoint({"PartNumber", "Range"})
    if answer and is_partial and not range_of(answer):
        return  # it gives no size of the whole object
    info = info_of(target.key, answer) if answer else None
    entry = confirm_object(target.handle, target.key, info, version).entry
    if answer and info and entry:
        sent = range_of(answer)
        if not is_partial and (
            answer.get("ContentLength") != entry.size or sent not in (None, (0, info.size, info.size))
        ):
            raise Changed(f"the store gives {target.key!r} another size than the one that was stored", target.key)
        require_same_write(call, target.handle, target.key, entry, info.etag, of_source=False)
        if etags_in(info.etag) != [info.etag]:  # the reads that follow could not make it their condition
            answer["ETag"] = mirror_replies.etag_of_entry(entry)


def _from_any_site(call: Call, target: Readable) -> Answer:
    """The object is said to exist only once some site has given its first block."""
    mirror_replies.refuse_particular(call, target)
    with open_download(target.handle, target.key, 0, 1, max_age=WARM_SECONDS) as download:
        return mirror_replies.answer_from(call, download)
