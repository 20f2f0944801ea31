"""Multipart uploads that the application, or its SDK's transfer manager, drives."""

import time
import warnings
from collections.abc import Callable, Mapping

from pdpstore.dropin import (
    Located,
    Part,
    Tagged,
    Upload,
    Write,
    claimed_for_upload,
    discard_tables,
    fresh_in,
    matched_parts,
    open_uploads,
    read_back,
)
from pdpstore.errors import StoreWarning, Unavailable

from ..bucket.responses import etag_of, info_of
from ..bucket.upload import joined_etag
from .call import Answer, Call, users_metadata
from .put_object import Publication, check_framing
from .reply_headers import encoding_to_sign
from .request_body import tagged_body


def _upload(call: Call, target: Located) -> Upload:
    return target.handle.vault, target.key, call.parameters["UploadId"]


def create(call: Call, target: Located) -> Answer:
    Write(*target)  # fails before any part is sent
    answer = call.send(Metadata=users_metadata(call) or None)
    # Given an empty id, the minio SDK starts a second upload, and lists the first one's parts in it.
    upload = target.handle.vault, target.key, answer.get("UploadId", "")
    if not upload[2] or not open_uploads.begin(upload, encoding_to_sign(call.parameters.get("ContentEncoding", ""))):
        raise Unavailable(f"the store gave no new upload id for {target.key!r}", target.key, advice="try again")
    return _as_asked(answer, call)


def _as_asked(answer: Answer, call: Call) -> Answer:
    """Callers go on with the names in the reply, so the store could have them use another object."""
    return answer | {name: call.parameters[name] for name in ("Bucket", "Key") if name in answer}


def upload_part(call: Call, target: Located) -> Answer:
    tagged = Tagged(Write(*target))
    with tagged_body(tagged, call.parameters.get("Body", b""), call.parameters.get("ContentLength")) as body:
        return send_part(call, target, tagged, lambda: call.send(Body=body))


def send_part(
    call: Call, target: Located, tagged: Tagged, send: Callable[[], Answer], source_size: int | None = None
) -> Answer:
    etag = None
    try:
        answer = send()
        etag = etag_of(answer.get("CopyPartResult", answer))
        if open_uploads.state(_upload(call, target)) == "ended":
            raise Unavailable(f"the store took a part for an upload of {call.key!r} that has ended", call.key)
    finally:  # after an error the part may be stored all the same, and a listing of parts may then show it
        part = Part(etag, tuple(tagged.extents), tuple(tagged.fresh), time.time(), tagged.short_digests, source_size)
        replaced = open_uploads.add(_upload(call, target), {call.parameters["PartNumber"]: part})
        discard_tables(target.handle.record_files, fresh_in(replaced))
    return answer


def abort(call: Call, target: Located) -> Answer:
    answer = call.send()
    open_uploads.end(_upload(call, target))
    discard_tables(target.handle.record_files, fresh_in(open_uploads.take(_upload(call, target)).values()))
    return answer


def complete(call: Call, target: Located) -> Answer:
    # A retry after a cancellation would otherwise find no parts here, and tag whatever the store holds.
    with open_uploads.completing.holding(_upload(call, target)):
        return _as_asked(_complete(call, target), call)


def _complete(call: Call, target: Located) -> Answer:
    write = Write(*target)
    upload = _upload(call, target)
    named = call.parameters.get("MultipartUpload", {}).get("Parts", [])
    listed = [(part.get("PartNumber", 0), etag_of(part)) for part in named]
    if open_uploads.state(upload) == "ended":
        return call.send()  # an honest store changes nothing, so there is nothing to sign
    write.encoding = open_uploads.encodings.peek(upload) or ""
    seen = open_uploads.take(upload)
    if not listed and not seen and not call.transfer:
        call.send()  # for the store's own error
        raise Unavailable(f"the store completed {call.key!r} from no parts", call.key, advice="write it again")
    try:
        matched = _parts_to_sign(call, upload, listed, seen)
    except BaseException:
        open_uploads.add(upload, seen)
        raise
    used = list(matched.values())
    if any(part and part.fresh != part.extents for part in used):
        write.how = "copy"  # it keeps another object's blocks, and auditors follow those
    tagged = Tagged(write, [extent for part in used if part for extent in part.extents])
    all_seen = bool(used) and all(part and part.etag is not None for part in used)
    publication = Publication(call, tagged, lambda _: _with_etag(call.send(), [etag for _, etag in listed]))
    try:
        answer = publication.publish() if all_seen else _complete_unseen(call, write, list(matched), used)
    except BaseException as error:
        surely_open = not publication.may_be_stored if all_seen else call.refused(error)
        # The tables of an object that may exist must outlive an abort.
        open_uploads.add(upload, seen if surely_open else {n: part._replace(fresh=()) for n, part in seen.items()})
        raise
    open_uploads.end(upload)
    kept = {number for number, part in matched.items() if part}
    discard_tables(target.handle.record_files, fresh_in(seen[number] for number in seen.keys() - kept))
    if all_seen:
        check_framing(tagged)
        digests = {segment: joined for part in used if part for segment, joined in part.short_digests.items()}
        target.handle.record_files.put_digest_files(tagged.extents, digests)
    return answer


def _parts_to_sign(
    call: Call, upload: Upload, listed: list[tuple[int, str]], seen: Mapping[int, Part]
) -> dict[int, Part | None]:
    """Refuses, before it is sent, a completion that would sign other bytes than the application's."""
    matched = matched_parts(listed, seen)
    parts = [part for part in matched.values() if part]
    has_lost_tags = any(part is None and number in seen for number, part in matched.items())
    has_gaps = not parts or len(parts) < len(matched)
    if has_gaps and call.transfer:  # it has sent every part itself, so only the store can have left a gap
        raise call.refusal(400, "InvalidPart", f"The parts of {call.key!r} are not those that were uploaded.")
    if has_lost_tags or (has_gaps and open_uploads.state(upload) == "forgotten"):
        cause = f"a part of {call.key!r} was replaced, or was left for too long, after this process uploaded it"
        if call.strict:
            raise call.refusal(400, "InvalidPart", f"{cause}: upload the parts again")
        warnings.warn(f"{cause}, so it is tagged as the store returns it", StoreWarning, stacklevel=2)
    # A transfer manager may have taken its ranges from a listing, or from the store's account of the source's parts.
    size = sum(extent.run.size for part in parts for extent in part.extents)
    if call.is_managed and any(part.source_size not in (None, size) for part in parts):
        raise Unavailable(f"the parts copied to {call.key!r} are not the whole source", call.key, advice="try again")
    return matched


def _with_etag(answer: Answer, part_etags: list[str]) -> Answer:
    """Ceph sends an empty one. Without it in the log, each read would first have to look for a newer write."""
    return answer if etag_of(answer) else answer | {"ETag": f'"{joined_etag(part_etags)}"'}


def _complete_unseen(call: Call, write: Write, numbers: list[int], used: list[Part | None]) -> Answer:
    known = call.part_sizes() if any(used) and not all(used) else {}
    sizes = [known[number] for number in numbers] if known.keys() >= set(numbers) else None
    with claimed_for_upload(write, len(numbers), call.refused) as claimed:
        answer = call.send()
        read_back(write, claimed, info_of(write.key, answer), used, sizes)
    return answer
