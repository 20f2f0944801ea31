"""Multipart uploads that the application, or its SDK's transfer manager, drives."""

import time
from collections.abc import Callable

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

from ..bucket.responses import etag_of, info_of
from ..bucket.upload import joined_etag
from .call import Answer, Call, users_metadata
from .put_object import Publication, check_framing
from .request_body import tagged_body


def _upload(call: Call, target: Located) -> Upload:
    return target.handle.vault, target.key, call.parameters["UploadId"]


def create(call: Call, target: Located) -> Answer:
    Write(*target)  # fails before any part is sent
    return call.send(Metadata=users_metadata(call) or None)


def upload_part(call: Call, target: Located) -> Answer:
    tagged = Tagged(Write(*target))
    with tagged_body(tagged, call.parameters.get("Body", b""), call.parameters.get("ContentLength")) as body:
        return send_part(call, target, tagged, lambda: call.send(Body=body))


def send_part(call: Call, target: Located, tagged: Tagged, send: Callable[[], Answer]) -> Answer:
    try:
        answer = send()
    except BaseException:
        tagged.discard()  # should the part land all the same, it is read back
        raise
    part = Part(etag_of(answer.get("CopyPartResult", answer)), tuple(tagged.extents), tuple(tagged.fresh), time.time())
    replaced = open_uploads.add(_upload(call, target), {call.parameters["PartNumber"]: part})
    discard_tables(target.handle.record_files, fresh_in(replaced))
    return answer


def abort(call: Call, target: Located) -> Answer:
    answer = call.send()
    discard_tables(target.handle.record_files, fresh_in(open_uploads.take(_upload(call, target)).values()))
    return answer


def complete(call: Call, target: Located) -> Answer:
    write = Write(*target)
    upload = _upload(call, target)
    named = call.parameters.get("MultipartUpload", {}).get("Parts", [])
    listed = [(part.get("PartNumber", 0), etag_of(part)) for part in named]
    seen = open_uploads.take(upload)
    used = matched_parts(listed, seen)
    if any(part and part.fresh != part.extents for part in used):
        write.how = "copy"  # it keeps another object's blocks, and auditors follow those
    tagged = Tagged(write, [extent for part in used if part for extent in part.extents])
    all_seen = bool(used) and all(used)
    publication = Publication(call, tagged, lambda _: _with_etag(call.send(), [etag for _, etag in listed]))
    try:
        answer = publication.publish() if all_seen else _complete_unseen(call, write, [n for n, _ in listed], used)
    except BaseException as error:
        surely_open = not publication.may_have_landed if all_seen else call.refused(error)
        # The tables of an object that may exist must outlive an abort.
        open_uploads.add(upload, seen if surely_open else {n: part._replace(fresh=()) for n, part in seen.items()})
        raise
    kept = {number for (number, _), part in zip(listed, used, strict=True) if part}
    discard_tables(target.handle.record_files, fresh_in(seen[number] for number in seen.keys() - kept))
    if all_seen:
        check_framing(tagged)
    return answer


def _with_etag(answer: Answer, part_etags: list[str]) -> Answer:
    """Ceph sends an empty one. Without it in the log, each read would first have to look for a newer write."""
    return answer if etag_of(answer) else answer | {"ETag": f'"{joined_etag(part_etags)}"'}


def _complete_unseen(call: Call, write: Write, numbers: list[int], used: list[Part | None]) -> Answer:
    known = call.part_sizes() if any(used) else {}
    sizes = [known[number] for number in numbers] if known.keys() >= set(numbers) else None
    with claimed_for_upload(write, len(numbers), call.refused):
        answer = call.send()
        read_back(write, info_of(write.key, answer), used, sizes)
    return answer
