"""The endpoint's OpenAPI description, with the messages' schemas taken from the types that parse them."""

from typing import Any

import msgspec

import pdpstore
from pdpstore.protocol import messages, sweeps
from pdpstore.remote.envelopes import FORWARDING_HEADER, HEADER, MAX_REQUEST_BYTES, Envelope, Forwarding, SealedReply
from pdpstore.server.site_routes import Admission, Round
from pdpstore.sites.joint_proof import Agreed
from pdpstore.util.http_client import MEDIA_TYPE, Refusal

_SCHEMAS = "#/components/schemas/"
_EXCHANGES = {
    "open": ("The head, with all that is needed to believe it", messages.OpenRequest, messages.Opening),
    "challenge": ("A proof of the sampled blocks", messages.Challenge, messages.Response),
    "locate": ("The objects at some positions, in bytes and in objects", messages.LocateRequest, messages.Locations),
    "follow": ("What has been written since a head", messages.FollowRequest, messages.Updates),
    "sweep": ("The host's listing against the records", sweeps.SweepRequest, sweeps.Swept),
    "sweep-part": ("A short part of a sweep, from a cursor", sweeps.SweepPartRequest, sweeps.SweptPart),
    "check-log": ("How many commits of a stretch are lost", sweeps.LogCheckRequest, sweeps.LogChecked),
    "site/join": ("Between sites: take part in the proof of an auditor's challenge", messages.Challenge, Admission),
    "site/sweep": ("Between sites: this site's part of an auditor's sweep", sweeps.SweepRequest, sweeps.Swept),
    "site/first": ("Between sites: shares of the tags' sums", Agreed, Round),
    "site/second": ("Between sites: shares of the opening and the commitment", Round, Round),
    "site/third": ("Between sites: shares of the responses", Round, Round),
}
_REFUSALS = {
    "400": "The request is malformed, or asks for more blocks than a challenge may.",
    "403": "No valid grant, signature or freshness, or the vault is not served here.",
    "408": "The body came too slowly.",
    "413": f"The body has more than {MAX_REQUEST_BYTES} bytes.",
    "424": "The store failed, or the records are damaged or rolled back: `status` says which.",
    "429": "A limit of rate or concurrency. Sign the request afresh and try again.",
    "500": "A fault in the endpoint.",
}
_LATE = "After a long wait it follows a run of spaces, and a JSON Refusal may stand in its place."


def description() -> dict[str, Any]:
    kinds = [Envelope, Forwarding, SealedReply, Refusal, *(kind for _, *both in _EXCHANGES.values() for kind in both)]
    schemes = {
        "envelope": _header(HEADER, "An Envelope record, in base64."),
        "forwarding": _header(FORWARDING_HEADER, "A Forwarding record, in base64."),
        "proof": _header("Pdpstore-Proof", "An Admission's token, in hex."),
    }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "pdpstore audit endpoint",
            "version": pdpstore.__version__,
            "description": "A record is the bytes 50 44 50 01, then MessagePack. Its base64 strings are raw `bin`.",
        },
        "paths": {
            **{f"/v1/{route}": {"post": _exchange(route, *facts)} for route, facts in _EXCHANGES.items()},
            "/v1/openapi.json": _page("This description", "application/json"),
            "/health": _page("Whether this copy is up", "application/json"),
            "/metrics": _page("Prometheus metrics", "text/plain"),
        },
        "components": {
            "schemas": msgspec.json.schema_components(kinds, ref_template=_SCHEMAS + "{name}")[1],
            "securitySchemes": schemes,
        },
    }


def _header(name: str, holds: str) -> dict[str, str]:
    return {"type": "apiKey", "in": "header", "name": name, "description": holds}


def _exchange(route: str, summary: str, request: type, reply: type) -> dict[str, Any]:
    refused = _content("application/json", Refusal)
    if reply is Round:
        headers = ["proof"]
        about = "The reply."
    else:
        headers = ["envelope", "forwarding"] if route.startswith("site/") else ["envelope"]
        about = f"The record `{reply.__name__}`, sealed to the request's reply key."
    return {
        "operationId": route.replace("/", "_"),
        "summary": summary,
        "security": [{header: [] for header in headers}],
        "requestBody": {"required": True, **_content(MEDIA_TYPE, request)},
        "responses": {
            "200": {
                "description": f"{about} {_LATE}",
                **_content(MEDIA_TYPE, Round if reply is Round else SealedReply),
            },
            **{code: {"description": cause, **refused} for code, cause in _REFUSALS.items()},
        },
    }


def _content(media_type: str, kind: type) -> dict[str, Any]:
    return {"content": {media_type: {"schema": {"$ref": _SCHEMAS + kind.__name__}}}}


def _page(summary: str, media_type: str) -> dict[str, Any]:
    return {"get": {"summary": summary, "responses": {"200": {"description": summary, "content": {media_type: {}}}}}}
