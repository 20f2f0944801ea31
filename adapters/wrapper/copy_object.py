"""Server-side copies. The tags are chosen first, so the store must copy the very object that they were chosen for."""

from typing import Any

from pdpstore.dropin import Copy, Located, Raced, Source, Write, encoding_of, plan_copy, raced, retry_if_raced, stat
from pdpstore.errors import Unavailable

from ..bucket.responses import etag_of
from .call import Answer, Call, require_same_write, simple_range, users_metadata
from .multipart_upload import send_part
from .put_object import Publication
from .reply_headers import encoding_to_sign


def copy_object(call: Call, target: Located, source: Source) -> Answer:
    changes: dict[str, Any] = {"Metadata": users_metadata(call) or None}

    def again() -> Raced:
        """Bytes that nobody tagged have been stored, and the caller's conditions on the target were met by that."""
        changes.update(IfMatch=None, IfNoneMatch=None)
        return raced(source.key)

    def send(copy: Copy) -> Answer:
        answer = _send_if_unchanged(call, copy, changes)
        if not _is_of_source(copy, answer, "CopyObjectResult"):
            made = stat(target.handle, copy.tagged.write.raw_key)
            if made is None or not copy.tagged.are_in(made):
                raise again()
        return answer

    def attempt() -> Answer:
        copy = plan_copy(Write(*target, how="copy"), source)
        if copy is None:
            raise _no_source(call, source)
        _require_same_source(call, copy)
        is_replaced = call.parameters.get("MetadataDirective") == "REPLACE"
        given = encoding_to_sign(call.parameters.get("ContentEncoding", ""))
        copy.tagged.write.encoding = given if is_replaced else encoding_of(copy.entry)
        publication = Publication(call, copy.tagged, lambda _: send(copy))
        publication.gave_up = lambda error: isinstance(error, Raced)
        return publication.publish_or_discard()

    return retry_if_raced(attempt)


def upload_part_copy(call: Call, target: Located, source: Source) -> Answer:
    header = call.parameters.get("CopySourceRange")
    wanted = simple_range(header)
    if header and wanted is None:
        raise call.refusal(400, "InvalidArgument", "The source range must be of the form bytes=first-last.")

    def send(copy: Copy) -> Answer:
        answer = _send_if_unchanged(call, copy, {})
        if not _is_of_source(copy, answer, "CopyPartResult"):
            raise raced(source.key)
        return answer

    def attempt() -> Answer:
        copy = plan_copy(Write(*target, how="copy"), source, wanted)
        if copy is None:
            raise _no_source(call, source)
        _require_same_source(call, copy)
        if wanted and not copy.tagged.size:
            raise call.refusal(400, "InvalidArgument", f"Range is not valid for a source of size {copy.info.size}.")
        return send_part(call, target, copy.tagged, lambda: send(copy), copy.info.size)

    return retry_if_raced(attempt)


def _no_source(call: Call, source: Source) -> Exception:
    """The request is not sent if the source could appear meanwhile: the copy would have bytes that nobody tagged."""
    if source.version:
        call.send()  # stores differ in their errors for a delete marker
        return Unavailable(f"the store copied a version of {source.key!r} that it had denied", call.key)
    return call.refusal(404, "NoSuchKey", "The specified key does not exist.")


def _require_same_source(call: Call, copy: Copy) -> None:
    if copy.source.handle:
        try:
            require_same_write(call, copy.source.handle, copy.source.key, copy.entry, copy.info, of_source=True)
        except BaseException:
            copy.tagged.discard()
            raise


def _send_if_unchanged(call: Call, copy: Copy, changes: dict[str, Any]) -> Answer:
    # S3 lets a matching ETag overrule a condition on the date, so the caller's own conditions stand alone.
    is_ours = copy.info.etag and not any(name.startswith("CopySourceIf") for name in call.parameters)
    try:
        return call.send(**changes | ({"CopySourceIfMatch": f'"{copy.info.etag}"'} if is_ours else {}))
    except Exception as error:
        if is_ours and call.status(error) == 412 and call.refused(error) and not copy.source_is_unchanged():
            raise raced(copy.source.key) from None
        if copy.entry and _denies_source(call, error):  # a recursive copy would skip the object
            raise raced(copy.source.key) from None
        raise


def _denies_source(call: Call, error: Exception) -> bool:
    fault = call.fault(error)
    is_about_upload = fault and fault.code == "NoSuchUpload" and "UploadId" in call.parameters and not call.transfer
    return fault is not None and fault.says_absent and not is_about_upload


def _is_of_source(copy: Copy, answer: Answer, result: str) -> bool:
    version = answer.get("CopySourceVersionId", "").removeprefix("null")
    return copy.was_made_from_source(etag_of(answer.get(result, {})), version)
