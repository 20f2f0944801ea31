"""The options that `adopt` and `watch` share."""

from typing import Annotated

import typer

Include = Annotated[list[str] | None, typer.Option(metavar="GLOB", help="Adopt only keys that match; may be repeated.")]
Exclude = Annotated[list[str] | None, typer.Option(metavar="GLOB", help="Adopt no keys that match; may be repeated.")]
Follow = Annotated[
    bool, typer.Option("--follow", help="Also record other programs' edits and moves; never corruption.")
]
FollowDeletes = Annotated[bool, typer.Option("--follow-deletes", help="As --follow, and record deletions too.")]
RetireExpired = Annotated[bool, typer.Option("--retire-expired", help="Retire objects that a lifecycle rule removed.")]
MaxChange = Annotated[
    str | None,
    typer.Option(metavar="SHARE", help="Follow nothing if more of the vault has changed or gone.  [default: 30%]"),
]
MinAge = Annotated[str | None, typer.Option(metavar="TIME", help="Skip objects written more recently, such as 10m.")]
