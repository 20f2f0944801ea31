"""`serve`, `grant`, `heartbeat` and `receipt verify`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, time_text

if TYPE_CHECKING:
    from starlette.types import ASGIApp

    from pdpstore.remote.grants import Grant
    from pdpstore.vault.handle import Handle

Host = Annotated[str, typer.Option("--host", metavar="HOST", help="The address to listen on.")]
Port = Annotated[int, typer.Option("--port", metavar="N", help="0 takes any free port.")]
TlsCert = Annotated[Path | None, typer.Option("--tls-cert", metavar="FILE", help="Serve HTTPS with this PEM chain.")]
TlsKey = Annotated[Path | None, typer.Option("--tls-key", metavar="FILE", help="The certificate's key, if apart.")]


def register(app: typer.Typer) -> None:
    app.command()(serve)
    app.command()(grant)
    app.command()(heartbeat)
    receipts = terminal.group()
    receipts.command("verify")(verify_receipt)
    app.add_typer(receipts, name="receipt", help="Check what `audit --receipt` saved.")


def serve(
    vaults: Annotated[list[str], typer.Argument(metavar="VAULT...")],
    host: Host = "127.0.0.1",
    port: Port = 8417,
    records: Annotated[
        list[str] | None, typer.Option(metavar="[VAULT=]PLACE", help="Records that are kept apart; may be repeated.")
    ] = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    peers: Annotated[
        list[str] | None,
        typer.Option("--peer", metavar="URL", help="The prover of another site of a spread vault; may be repeated."),
    ] = None,
    ca_file: Annotated[str | None, typer.Option(metavar="FILE", help="Trust these certificates for peers.")] = None,
    concurrent: Annotated[int, typer.Option(metavar="N", help="Requests at work at once; half for one grant.")] = 32,
    rate: Annotated[int, typer.Option(metavar="N", help="Requests a minute under one grant.")] = 1200,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Answer auditors over HTTP. Needs only the rights to read and list, and no key."""
    from pdpstore.server import served_vaults
    from pdpstore.server.app import create_app
    from pdpstore.server.limits import Limits

    limits = Limits(concurrent=concurrent, rate=rate)
    connection = terminal.connection(endpoint_url, profile)
    apart = _records_by_vault(vaults, records or [])
    handles = [served_vaults.open_vault(vault, connection, apart.get(vault)) for vault in dict.fromkeys(vaults)]
    app = create_app(handles, limits=limits, peers=peers or (), ca_file=ca_file)
    listen(app, counted(len(handles), "vault"), host, port, tls_cert, tls_key, as_json)


def _records_by_vault(vaults: list[str], records: list[str]) -> dict[str, str]:
    apart = {}
    for given in records:
        named = max((vault for vault in vaults if given.startswith(vault + "=")), key=len, default=None)
        if named is None and len(vaults) > 1:
            raise UsageError(f"say whose records {given} holds: --records VAULT=PLACE, with VAULT as it is named here")
        apart[named or vaults[0]] = given[len(named) + 1 :] if named else given
    return apart


def listen(
    app: "ASGIApp", what: str, host: str, port: int, tls_cert: Path | None, tls_key: Path | None, as_json: bool
) -> None:
    """Print the address, and serve until told to stop."""
    import logging

    from pdpstore.server.listener import Listener
    from pdpstore.util.http_client import is_loopback

    listener = Listener(app, host, port, tls_cert, tls_key)
    logging.basicConfig(format="%(asctime)s pdpstore: %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logging.getLogger("urllib3.connectionpool").setLevel(logging.ERROR)  # it warns of every spare connection
    if not tls_cert and not is_loopback(host):
        terminal.warn("without --tls-cert, or TLS at a balancer, the network sees requests and can fake alarms")
    if as_json:
        terminal.say_json({"url": listener.url})
    else:
        terminal.say(f"Serving {what} at {listener.url}")
    sys.stdout.flush()
    listener.run()


def grant(
    vault: terminal.VaultPlace,
    identity: Annotated[
        str | None,
        typer.Argument(metavar="[IDENTITY]", help="What the auditor's `identity` printed, or a file with it."),
    ] = None,
    expires: Annotated[str, typer.Option(metavar="TIME", help="How long the grant lasts.")] = "90d",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the grant here, and do not print it.")] = None,
    prover: Annotated[str | None, typer.Option(metavar="URL", help="Name the endpoint in the grant.")] = None,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="What to call the vault, if not its place.")] = None,
    anyone: Annotated[bool, typer.Option("--anyone", help="Open the vault to all who have this grant.")] = False,
    withdraw: Annotated[bool, typer.Option("--withdraw", help="Void the grants made so far, in the log.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Let an identity audit through an endpoint. It learns names, sizes and times, never content."""
    from pdpstore.home.keys import PublicIdentity
    from pdpstore.remote import grants
    from pdpstore.util.http_client import checked_url

    if anyone == (identity is not None):
        raise UsageError("give either the auditor's identity, as its `pdpstore identity` prints it, or --anyone")
    if withdraw and (out or prover or name):
        raise UsageError("--withdraw makes no grant, so it takes no --out, --prover or --name")
    auditor = None if identity is None else PublicIdentity.given(identity).signing_key
    lifetime = terminal.parse_duration(expires)
    url = "" if prover is None else checked_url(prover)
    handle = terminal.open_vault(vault, endpoint_url, profile)
    if withdraw:
        _withdraw(handle, auditor, as_json)
    else:
        _hand_over(grants.issue(handle, auditor, lifetime, name, url), out, as_json)


def _withdraw(handle: "Handle", auditor: bytes | None, as_json: bool) -> None:
    from pdpstore.remote import grants

    view = grants.withdraw(handle, auditor)
    if as_json:
        terminal.say_json({"vault": handle.place, "head": str(view.state.pin), "open": view.roster.open_to_auditors})
        return
    terminal.say(f"Withdrew the grants to {'that identity' if auditor else 'anyone'} as of head {view.state.pin}")
    if view.roster.open_to_auditors:
        terminal.warn("the vault is still open to anyone: close it with --anyone --withdraw")


def _hand_over(made: "Grant", out: Path | None, as_json: bool) -> None:
    from pdpstore.home.home import write_private

    terms = made.terms
    until = time_text(made.terms.expires)
    if out:
        write_private(out, made.to_text())
    if as_json:
        where = {"file": str(out)} if out else {"grant": made.to_text()}
        terminal.say_json({"vault": terms.name, "head": str(terms.head), "expires": until, **where})
    elif out:
        terminal.say(
            f"{'That identity' if terms.auditor else 'Anyone'} may audit {terms.name} until {until}: send {out}"
        )
    else:
        terminal.say(made.to_text())


def heartbeat(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Sign a commit that changes nothing, so that an idle vault passes its auditors' --max-age."""
    from pdpstore.log.committer import Proposal
    from pdpstore.records.commits import Note

    handle = terminal.open_vault(vault, endpoint_url, profile)
    handle.log.view()
    head = handle.commit(Proposal(lambda _: [Note("heartbeat")])).state.pin
    handle.replicate()
    if as_json:
        terminal.say_json({"vault": handle.place, "head": str(head)})
    else:
        terminal.say(f"head {head}")


def verify_receipt(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    auditor: Annotated[
        str | None, typer.Option(metavar="IDENTITY", help="Refuse a receipt that another signed.")
    ] = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Run the audit again on its transcript, offline. Exits as that audit did; with 2 if the receipt is not valid."""
    from pdpstore.cli.commands.audit import show
    from pdpstore.home.home import Home
    from pdpstore.home.keys import PublicIdentity
    from pdpstore.records.signatures import vault_id
    from pdpstore.remote import receipts

    verified = receipts.load(file)
    home = Home()
    if auditor is not None and PublicIdentity.given(auditor).signing_key != verified.auditor:
        raise UsageError(f"{file} is signed by another identity than the one given")
    when = time_text(verified.time)
    ids = [vault_id(owner) for owner, _ in verified.reports]
    vaults = [(report, vault, home.key(vault)) for (_, report), vault in zip(verified.reports, ids, strict=True)]
    if as_json:
        documents = [report.to_json() | {"id": vault.hex(), "known": bool(key)} for report, vault, key in vaults]
        signed = {"valid": True, "auditor": verified.auditor.hex(), "time": when}
        terminal.say_json(signed | {"verdict": verified.verdict, "vaults": documents})
        raise typer.Exit(terminal.EXIT_CODES[verified.verdict])
    signer = "the identity given" if auditor else f"key {verified.auditor.hex()} (--auditor checks whose it is)"
    terminal.say(f"A valid receipt of {when}, signed by {signer}")
    for report, vault, key in vaults:
        show(report)
        whose = (
            f"this home's vault at {os.fsdecode(key.place)}" if key else "unknown to this home: compare with `status`"
        )
        terminal.say(f"  id {vault.hex()}, {whose}")
    terminal.say("The proofs hold by themselves. The time, and that the challenges were fresh, are the auditor's word.")
    raise typer.Exit(terminal.EXIT_CODES[verified.verdict])
