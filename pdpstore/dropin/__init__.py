"""What wrapped clients need from the core. Adapters import these names, and no inner module."""

from pdpstore.dropin.described import confirm_description
from pdpstore.dropin.multipart import (
    Part,
    Tagged,
    Upload,
    claimed_for_upload,
    fresh_in,
    matched_parts,
    open_uploads,
    read_back,
)
from pdpstore.dropin.same_write import Shown, Transfer, WritesByEtag
from pdpstore.dropin.server_copy import Copy, Source, plan_copy
from pdpstore.dropin.vault_finder import Located, Readable, VaultFinder, is_too_long
from pdpstore.home.home import Home
from pdpstore.log.reader import WARM_SECONDS
from pdpstore.log.view import View
from pdpstore.operations.open_vault import locate, refuse_emptied_site, roots_below
from pdpstore.records.codec import key_bytes, key_text
from pdpstore.records.entries import Entry, etag_mark
from pdpstore.records.paths import MARKER
from pdpstore.records.salts import encoding_of, vouches_for
from pdpstore.records.stripes import is_spread
from pdpstore.util.cancellation import Abandoned, is_cancelled, raise_if_cancelled
from pdpstore.util.ranges import prefix_end
from pdpstore.util.text import printable
from pdpstore.util.threads import REQUESTS_AT_ONCE, parallel_map
from pdpstore.vault.chunk_framing import kept_framing
from pdpstore.vault.connection import CommitMode, Connection, join, splits
from pdpstore.vault.delete import KEYS_AT_ONCE, Deletion, delete
from pdpstore.vault.download import Download
from pdpstore.vault.due_writes import due_writes
from pdpstore.vault.handle import Handle
from pdpstore.vault.listing import view_for_listing
from pdpstore.vault.match_object import Raced, raced, retry_if_raced, seems_to_be, stat
from pdpstore.vault.pending_writes import record_in
from pdpstore.vault.read import confirm_object, open_download
from pdpstore.vault.tag_stream import discard_tables
from pdpstore.vault.write import CHUNK, Write, carry_out, put

__all__ = [
    "CHUNK",
    "KEYS_AT_ONCE",
    "MARKER",
    "REQUESTS_AT_ONCE",
    "WARM_SECONDS",
    "Abandoned",
    "CommitMode",
    "Connection",
    "Copy",
    "Deletion",
    "Download",
    "Entry",
    "Handle",
    "Home",
    "Located",
    "Part",
    "Raced",
    "Readable",
    "Shown",
    "Source",
    "Tagged",
    "Transfer",
    "Upload",
    "VaultFinder",
    "View",
    "Write",
    "WritesByEtag",
    "carry_out",
    "claimed_for_upload",
    "confirm_description",
    "confirm_object",
    "delete",
    "discard_tables",
    "due_writes",
    "encoding_of",
    "etag_mark",
    "fresh_in",
    "is_cancelled",
    "is_spread",
    "is_too_long",
    "join",
    "kept_framing",
    "key_bytes",
    "key_text",
    "locate",
    "matched_parts",
    "open_download",
    "open_uploads",
    "parallel_map",
    "plan_copy",
    "prefix_end",
    "printable",
    "put",
    "raced",
    "raise_if_cancelled",
    "read_back",
    "record_in",
    "refuse_emptied_site",
    "retry_if_raced",
    "roots_below",
    "seems_to_be",
    "splits",
    "stat",
    "view_for_listing",
    "vouches_for",
]
