"""An application's own request as the step of a crash-safe write that makes the object appear."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from weakref import WeakSet

from pdpstore.dropin import Handle, Located, Tagged, Write, kept_framing, seems_to_be, stat
from pdpstore.errors import Error, Unavailable, ignoring
from pdpstore.store import METADATA_NAME, ObjectInfo, metadata_size

from ..bucket.responses import info_of
from .call import Answer, Call, answer_for, users_metadata
from .reply_headers import encoding_to_sign
from .request_body import Replay, tagged_body

_keeps_bytes_alone: WeakSet[Handle] = WeakSet()


class Publication:
    """`send` gets the metadata that holds the record, which is empty where there is no room for it."""

    def __init__(self, call: Call, tagged: Tagged, send: Callable[[Mapping[str, str]], Answer]) -> None:
        self._call = call
        self._tagged = tagged
        self._send = send
        self._answer: Answer = {}
        self.may_be_stored = False
        self.gave_up: Callable[[Exception], bool] = lambda _: False
        """Whether an error that is not the store's refusal still shows that these bytes are not stored."""

    def publish(self, metadata_room: int = 0) -> Answer:
        write = self._tagged.write
        write.publish(self._tagged.extents, self._store, metadata_room, refused=lambda _: not self.may_be_stored)
        return self._answer

    def publish_or_discard(self, metadata_room: int = 0) -> Answer:
        try:
            return self.publish(metadata_room)
        except BaseException:
            if not self.may_be_stored:
                self._tagged.discard()
            raise

    def _store(self, metadata: Mapping[str, str]) -> ObjectInfo:
        self.may_be_stored = True
        try:
            self._answer = self._send(metadata)
        except Exception as error:
            stored = self._first_attempt(error, metadata)
            if stored is None:
                self.may_be_stored = not (self._call.refused(error) or self.gave_up(error))
                raise
            self._answer = self._in_place_of_lost_answer(stored)
        described = self._answer | self._answer.get("CopyObjectResult", {})
        return replace(info_of(self._tagged.write.key, described), size=self._tagged.size)

    def _first_attempt(self, error: Exception, metadata: Mapping[str, str]) -> ObjectInfo | None:
        """The object, if the request failed only because the SDK sent it again after the first reply was lost."""
        fault = self._call.fault(error)
        write = self._tagged.write
        repeated = fault is not None and fault.repeated and fault.status in (404, 412)
        if not (repeated or (metadata and (self._call.status(error) == 412 or self.gave_up(error)))):
            return None
        with ignoring(Error):
            info = stat(write.handle, write.raw_key)
            if info is None or metadata:
                return info if info and info.metadata.get(METADATA_NAME) == metadata[METADATA_NAME] else None
            current = write.handle.log.lookup(write.raw_key)[1]
            if not (current and seems_to_be(current.entry, info)) and self._tagged.are_in(info):
                return info
        return None

    def _in_place_of_lost_answer(self, info: ObjectInfo) -> Answer:
        answer = answer_for(info)
        if self._call.operation == "CopyObject":
            answer["CopyObjectResult"] = {"ETag": answer.pop("ETag")}
        elif self._call.operation == "CompleteMultipartUpload":
            answer |= {"Bucket": self._call.bucket, "Key": self._call.key}
        return answer


def put_object(call: Call, target: Located) -> Answer:
    users = users_metadata(call)
    tagged = Tagged(Write(*target))
    tagged.write.encoding = encoding_to_sign(call.parameters.get("ContentEncoding", ""))
    room = target.handle.store.traits.metadata_room - metadata_size(users)
    with tagged_body(tagged, call.parameters.get("Body", b""), call.parameters.get("ContentLength")) as body:
        publication = Publication(call, tagged, lambda ours: call.send(Body=body, Metadata={**users, **ours}))
        publication.gave_up = lambda _: isinstance(body, Replay) and body.failure is not None
        answer = publication.publish_or_discard(room)
        check_framing(tagged)
    return answer


def check_framing(tagged: Tagged) -> None:
    """Look at the first object that a client stores in a vault, before it spoils any more."""
    handle = tagged.write.handle
    if handle in _keeps_bytes_alone or not tagged.size:
        return
    with ignoring(Unavailable):
        info = stat(handle, tagged.write.raw_key)
        if info and (framed := kept_framing(handle.store, info, tagged.size)):
            raise framed
    _keeps_bytes_alone.add(handle)
