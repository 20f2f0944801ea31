"""`member add`, `key`, `invite`, `join`, `list`, `revoke`, `resume`, `trace`, and `node`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.cli.commands.key import read_line
from pdpstore.cli.commands.revoke import node, resume, revoke
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, time_text

if TYPE_CHECKING:
    from pdpstore.api import Written

Name = Annotated[str, typer.Argument(metavar="NAME", help="As `member list` shows it.")]
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the invitation here, and do not print it.")]


def register(app: typer.Typer) -> None:
    members = terminal.group()
    for command in (add, key, invite, join, revoke, resume, trace):
        members.command()(command)
    members.command("list")(list_)
    app.add_typer(members, name="member", help="Share a vault with other writers.")
    app.command()(trace)
    app.command()(node)


def add(
    vault: terminal.VaultPlace,
    identity: Annotated[
        str, typer.Argument(metavar="IDENTITY", help="What the new member's `identity` printed, or a file with it.")
    ],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="What the log and `trace` will call it.")],
    guest: Annotated[
        bool, typer.Option("--guest", help="A guest holds none of the vault's secrets, and tags slowly.")
    ] = False,
    out: Out = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """As the owner, let an identity write, and make its invitation."""
    from pdpstore.api import public_identity

    newcomer = public_identity(identity).text
    if out and (out.is_dir() or not out.parent.is_dir()):
        raise UsageError(f"cannot write the invitation to {out}: name a file in a folder that exists")
    opened = terminal.open_vault(vault, endpoint_url, profile)
    _hand_over(opened.place, name, opened.add_member(newcomer, name, guest=guest), out, as_json)


def key(
    vault: terminal.VaultPlace,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="What the log and `trace` will call it.")],
    guest: Annotated[
        bool, typer.Option("--guest", help="A guest holds none of the vault's secrets, and tags slowly.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a file that only you can read.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Add a member and print its key, for a deployed application's PDPSTORE_KEY or PDPSTORE_KEY_FILE."""
    text = terminal.open_vault(vault, endpoint_url, profile).member_key(name, guest=guest, out=out)
    if as_json:
        terminal.say_json({"name": name, **({"file": str(out)} if out else {"key": text})})
    elif out:
        terminal.confirm(f"Wrote the key of {name} to {out}. It is a secret.")
    else:
        terminal.say(text)


def invite(
    vault: terminal.VaultPlace,
    name: Name,
    out: Out = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Make a member's invitation again."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    _hand_over(opened.place, name, opened.invite(name), out, as_json)


def _hand_over(place: str, name: str, text: str, out: Path | None, as_json: bool) -> None:
    from pdpstore.api import write_private

    if out:
        write_private(out, text)
    if as_json:
        terminal.say_json({"vault": place, "name": name, **({"file": str(out)} if out else {"invitation": text})})
    elif out:
        terminal.confirm(f"{name} may write to {place}: send {out}, for `pdpstore member join`")
    else:
        terminal.say(text)


def join(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The invitation; - for standard input.")],
    place: Annotated[
        str | None, typer.Option("--place", metavar="VAULT", help="The vault's place on this machine, if it differs.")
    ] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """In the new member's home, accept an invitation."""
    from pdpstore.api import join_as

    joined, name = join_as(*read_line(file), place=place, endpoint_url=endpoint_url, profile=profile)
    if as_json:
        terminal.say_json({"vault": joined.place, "id": joined.id, "name": name})
    else:
        terminal.confirm(f"Joined {joined.place} as {name}; its id is {joined.id[:32]}")


def list_(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """List the current and the revoked members."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    members = opened.members()
    waiting = opened.unfinished_revocations()
    if as_json:
        terminal.say_json({"vault": opened.place, "members": list(map(asdict, members)), "unfinished": waiting})
        return
    for member in members:
        terminal.say(f"{member.fingerprint}  {'revoked' if member.revoked else member.role:7}  {member.name}")
    if waiting:
        terminal.warn(f"the tags of {counted(waiting, 'retired key')} have yet to move: run `pdpstore member resume`")


def trace(
    path: Annotated[str, typer.Argument(metavar="VAULT/key")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a proof of the result.")] = None,
    proof: Annotated[str | None, typer.Option(metavar="FILE", help="Check such a proof; needs no secret.")] = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show who wrote which bytes of an object."""
    import msgspec

    from pdpstore.api import write_private

    opened, key = terminal.locate(path, endpoint_url, profile)
    text, source = read_line(proof) if proof else (None, "")
    found = opened.trace(key, proof=text, source=source)
    if out:
        write_private(out, found.proof)
    if as_json:
        ranges = [vars(one) | {"span": one.span and msgspec.structs.asdict(one.span)} for one in found.ranges]
        version = {"commit": found.commit, "current": found.current}
        terminal.say_json({"vault": opened.place, "key": key, **version, "ranges": ranges})
        return
    for written in found.ranges:
        terminal.say(_line(written))
    if proof:
        since = "" if found.current else ", and the object has changed since"
        terminal.tell(f"The proof holds as of commit {found.commit}{since}. It proves the fingerprints, not the names.")


def _line(written: "Written") -> str:
    span = written.span
    when = time_text(written.time)
    how = f"{written.how} at {span.at}: -{span.removed} +{span.added}" if span else written.how
    doubt = "" if written.exact else "  (not proved: as stated by a later editor, or by the owner when re-tagging)"
    who = f"{written.writer} ({written.fingerprint})"
    return f"bytes {written.start}-{written.end}  {who}  commit {written.commit}  {when}  {how}{doubt}"
