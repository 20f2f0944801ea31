"""An application's HEAD. A managed download believes the size that it gives, so that is checked too."""

from pdpstore.dropin import (
    WARM_SECONDS,
    Readable,
    confirm_description,
    key_bytes,
    open_download,
    raced,
    retry_if_raced,
    stat,
)
from pdpstore.errors import Changed, Error, IntegrityError, NotFound, ignoring

from ..bucket.responses import etag_of, info_of, range_of
from . import mirror_replies
from .call import Answer, Call, require_same_write, simple_range
from .reply_headers import make_safe


def head_object(call: Call, target: Readable) -> Answer:
    if target.elsewhere:
        try:
            return _from_any_site(call, target)
        except NotFound:
            raise call.refusal(404, "NoSuchKey", "Not Found") from None
    try:
        return retry_if_raced(lambda: _confirmed(call, target))
    except Exception as error:
        fault = call.fault(error) or (call.fault(error.__cause__) if error.__cause__ else None)
        failed = isinstance(error, IntegrityError) or mirror_replies.is_outage(fault)
        if failed and target.handle.key.sites and not call.parameters.get("VersionId"):
            with ignoring(Error):
                return _from_any_site(call, target)
        raise


def _confirmed(call: Call, target: Readable) -> Answer:
    version = call.parameters.get("VersionId") or None
    try:
        answer = call.send()
    except Exception as error:
        fault = call.fault(error)
        if fault and fault.says_absent:
            confirm_description(target.handle, target.key, None, version, call.strict)
        raise
    _confirm(call, target, answer, version)
    return answer


def _confirm(call: Call, target: Readable, answer: Answer, version: str | None) -> None:
    is_partial = not call.parameters.keys().isdisjoint({"PartNumber", "Range"})
    if is_partial and not range_of(answer):  # it gives no size of the whole object
        info = stat(target.handle, key_bytes(target.key), version or "")
        if info and info.etag != etag_of(answer):  # the caller would go on with an ETag that is tied to no write
            raise raced(target.key)
    else:
        info = info_of(target.key, answer)
    entry = confirm_description(target.handle, target.key, info, version, call.strict)
    if info is None or (entry and is_partial and not _is_part_of(call, answer, entry.size)):
        raise raced(target.key)
    if entry and not is_partial and not _is_whole(answer, entry.size):
        raise Changed(f"the store gives {target.key!r} another size than the one that was stored", target.key)
    require_same_write(call, target.handle, target.key, entry, info)
    make_safe(answer, entry)


def _is_whole(answer: Answer, size: int) -> bool:
    return answer.get("ContentLength") == size and range_of(answer) in (None, (0, size, size))


def _is_part_of(call: Call, answer: Answer, size: int) -> bool:
    """Whether the length and the range fit the object and the request. The records do not say where parts end."""
    if _is_whole(answer, size):
        return True  # some stores ignore a range or a part number in a HEAD
    length = answer.get("ContentLength", -1)
    sent = range_of(answer)
    if asked := simple_range(call.parameters.get("Range")):
        start = asked[0]
        end = min(asked[1] or size, size)
    else:
        start, end = sent[:2] if sent else (0, length)
    return 0 <= start <= end <= size and length == end - start and sent in (None, (start, end, size))


def _from_any_site(call: Call, target: Readable) -> Answer:
    """The object is said to exist only once some site has given its first block."""
    mirror_replies.refuse_particular(call, target)
    with open_download(target.handle, target.key, 0, 1, strict=call.strict, max_age=WARM_SECONDS) as download:
        require_same_write(call, target.handle, target.key, download.entry, download.info)
        return mirror_replies.answer_from(call, download)
