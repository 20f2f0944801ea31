"""`serve`, `grant`, `heartbeat` and `receipt verify`."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import pdpstore
from pdpstore.cli import terminal, typed_values, verbosity
from pdpstore.errors import UsageError
from pdpstore.util.text import counted, time_text

if TYPE_CHECKING:
    from starlette.types import ASGIApp

    from pdpstore.api import Vault
Host = Annotated[str, typer.Option("--host", metavar="HOST", help="The address to listen on.")]
Port = Annotated[int, typer.Option("--port", metavar="N", help="0 takes any free port.")]
TlsCert = Annotated[Path | None, typer.Option("--tls-cert", metavar="FILE", help="Serve HTTPS with this PEM chain.")]
TlsKey = Annotated[Path | None, typer.Option("--tls-key", metavar="FILE", help="The certificate's key, if separate.")]


def register(app: typer.Typer) -> None:
    app.command()(serve)
    app.command()(grant)
    app.command()(heartbeat)
    receipts = terminal.group()
    receipts.command("verify")(verify_receipt)
    app.add_typer(receipts, name="receipt", help="Check what `audit --receipt` saved.")


def serve(
    vaults: Annotated[list[str], typer.Argument(metavar="VAULT...", envvar="PDPSTORE_VAULT")],
    host: Host = "127.0.0.1",
    port: Port = 8417,
    records: Annotated[
        list[str] | None, typer.Option(metavar="[VAULT=]PLACE", help="Separately kept records; may be repeated.")
    ] = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    peers: Annotated[
        list[str] | None,
        typer.Option("--peer", metavar="URL", help="The prover of another site of a spread vault; may be repeated."),
    ] = None,
    ca_file: Annotated[str | None, typer.Option(metavar="FILE", help="Trust these certificates for peers.")] = None,
    concurrent: Annotated[int, typer.Option(metavar="N", help="Concurrent requests; one grant may use half.")] = 32,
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
    apart = _records_by_vault(vaults, records or [])
    handles = served_vaults.open_all({vault: apart.get(vault) for vault in vaults}, endpoint_url, profile)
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
    from pdpstore.server.listener import Listener
    from pdpstore.util.http_client import is_loopback

    listener = Listener(app, host, port, tls_cert, tls_key)
    lines = logging.StreamHandler()
    lines.setLevel(logging.INFO if verbosity.is_normal() else logging.WARNING)  # -v prints all by itself
    logging.getLogger("pdpstore.server.access").setLevel(logging.INFO)
    logging.basicConfig(format="%(asctime)s pdpstore: %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z", handlers=[lines])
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
    expires: Annotated[str, typer.Option(metavar="TIME|DATE", help="Such as 30d, or 2027-06-30.")] = "90d",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the grant here, and do not print it.")] = None,
    prover: Annotated[str | None, typer.Option(metavar="URL", help="Name the endpoint in the grant.")] = None,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="What to call the vault, if not its place.")] = None,
    anyone: Annotated[bool, typer.Option("--anyone", help="Open the vault to all who have this grant.")] = False,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Withdraw the grants made so far, and log that.")
    ] = False,
    list_grants: Annotated[bool, typer.Option("--list", help="Show this home's grants, and withdrawals.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Let an identity audit through an endpoint. It learns names, sizes and times, never content."""
    from pdpstore.api import public_identity

    if list_grants:
        if identity or anyone or withdraw or out:
            raise UsageError("--list takes only the vault")
        _list(terminal.open_vault(vault, endpoint_url, profile), as_json)
        return
    if anyone == (identity is not None):
        raise UsageError("give either the auditor's identity, as its `pdpstore identity` prints it, or --anyone")
    if withdraw and (out or prover or name):
        raise UsageError("--withdraw makes no grant, so it takes no --out, --prover or --name")
    auditor = None if identity is None else public_identity(identity).text
    lifetime = typed_values.parse_lifetime(expires)
    opened = terminal.open_vault(vault, endpoint_url, profile)
    if withdraw:
        _withdraw(opened, auditor, as_json)
    else:
        _hand_over(opened.grant(auditor, expires=lifetime, prover=prover, name=name), out, as_json)


def _list(vault: "Vault", as_json: bool) -> None:
    rows = [one._asdict() | {"expires": one.expires and time_text(one.expires)} for one in vault.grants()]
    if as_json:
        terminal.say_json({"vault": vault.place, "grants": rows})
        return
    if rows:
        terminal.confirm(f"{'AUDITOR':<32}  {'STATE':<9}  {'EXPIRES':<22}  PROVER")
    for row in rows:
        until = row["expires"] or "issued by another home"
        terminal.say(f"{row['auditor']:<32}  {row['state']:<9}  {until:<22}  {row['prover']}".rstrip())
    if not rows:
        terminal.confirm(f"This home has issued no grant for {vault.place}")


def _withdraw(vault: "Vault", auditor: str | None, as_json: bool) -> None:
    after = vault.withdraw_grants(auditor)
    if as_json:
        terminal.say_json({"vault": vault.place, "head": after.head, "open": after.open_to_anyone})
        return
    terminal.confirm(f"Withdrew the grants to {'that identity' if auditor else 'anyone'} as of head {after.head}")
    if after.open_to_anyone:
        terminal.warn("the vault is still open to anyone: close it with --anyone --withdraw")


def _hand_over(text: str, out: Path | None, as_json: bool) -> None:
    from pdpstore.api import grant_info, write_private

    terms = grant_info(text)
    until = time_text(terms.expires)
    if out:
        write_private(out, text)
    if as_json:
        where = {"file": str(out)} if out else {"grant": text}
        terminal.say_json({"vault": terms.vault, "head": terms.head, "expires": until, **where})
    elif out:
        who = "Anyone" if terms.to_anyone else "That identity"
        terminal.confirm(f"{who} may audit {terms.vault} until {until}: send {out}")
    else:
        terminal.say(text)


def heartbeat(
    vault: terminal.VaultPlace,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Sign a commit that changes nothing, so that an idle vault passes its auditors' --max-age."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    head = opened.heartbeat()
    if as_json:
        terminal.say_json({"vault": opened.place, "head": head})
    else:
        terminal.confirm(f"head {head}")


def verify_receipt(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    auditor: Annotated[
        str | None, typer.Option(metavar="IDENTITY", help="Refuse a receipt signed by any other identity.")
    ] = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Run the audit again on its transcript, offline. Exits as that audit did; with 2 if the receipt is not valid."""
    from pdpstore.cli.show_report import show

    verified = pdpstore.verify_receipt(file, auditor=auditor)
    when = time_text(verified.time)
    if as_json:
        documents = [one.report.to_json() | {"id": one.id, "known": bool(one.known_at)} for one in verified.vaults]
        signed = {"valid": True, "auditor": verified.auditor, "time": when}
        terminal.say_json(signed | {"verdict": verified.verdict, "vaults": documents})
        raise typer.Exit(terminal.EXIT_CODES[verified.verdict])
    signer = "the identity given" if auditor else f"key {verified.auditor} (--auditor checks whose it is)"
    terminal.say(f"A valid receipt of {when}, signed by {signer}")
    for one in verified.vaults:
        show(one.report)
        whose = (
            f"this home's vault at {one.known_at}" if one.known_at else "unknown to this home: compare with `status`"
        )
        terminal.say(f"  id {one.id}, {whose}")
    terminal.say(
        "The proofs are verified. The time, and that the challenges were fresh, are only stated by the auditor."
    )
    raise typer.Exit(terminal.EXIT_CODES[verified.verdict])
