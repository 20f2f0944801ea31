"""`member revoke`, `member resume`, `key rotate` and `node`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdpstore.cli import terminal, typed_values
from pdpstore.cli.commands import serve
from pdpstore.util.text import counted

if TYPE_CHECKING:
    from pdpstore.api import Revoked

Reread = Annotated[bool, typer.Option("--reread", help="Also replace the basis and all tag keys, reading all data.")]
NodeList = Annotated[
    Path | None,
    typer.Option("--nodes", metavar="FILE", help="Nodes that move the tags: a URL and an identity a line."),
]
Threshold = Annotated[
    int | None, typer.Option("--threshold", metavar="U", help="How many nodes must agree.  [default: more than half]")
]
CaFile = Annotated[str | None, typer.Option("--ca-file", metavar="FILE", help="Trust these authorities for nodes.")]


def revoke(
    vault: terminal.VaultPlace,
    name: Annotated[str, typer.Argument(metavar="NAME", help="As `member list` shows it.")],
    reread: Reread = False,
    nodes: NodeList = None,
    threshold: Threshold = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Revoke a member, and move its tags to a fresh key without reading data. If interrupted, run it again."""
    delegates = _nodes(nodes)
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("Re-tagging", in_bytes=True) as bar:
        result = opened.revoke(name, reread=reread, nodes=delegates, threshold=threshold, progress=bar)
    _report(opened.place, f"Revoked {name}; take away its access to the store too", result, as_json)


def rotate(
    vault: terminal.VaultPlace,
    reread: Reread = False,
    nodes: NodeList = None,
    threshold: Threshold = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Replace the owner's tag key, and move its tags without reading data."""
    delegates = _nodes(nodes)
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("Re-tagging", in_bytes=True) as bar:
        result = opened.rotate_key(reread=reread, nodes=delegates, threshold=threshold, progress=bar)
    _report(opened.place, f"Replaced {'the basis and all tag keys' if reread else 'the tag key'}", result, as_json)


def resume(
    vault: terminal.VaultPlace,
    again: Annotated[bool, typer.Option("--again", help="As the owner, also rewrite tags that have moved.")] = False,
    ca_file: CaFile = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Finish a revocation or rotation: by itself in the owner's home, and through its nodes in any other."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    with terminal.progress("Re-tagging", in_bytes=True) as bar:
        result = opened.resume_revocation(again=again, ca_file=ca_file, progress=bar)
    _report(opened.place, "No revocation is left unfinished", result, as_json)


def node(
    vaults: Annotated[list[str], typer.Argument(metavar="VAULT...")],
    host: serve.Host = "127.0.0.1",
    port: serve.Port = 8418,
    every: Annotated[str, typer.Option(metavar="TIME", help="How often to look for a move to coordinate.")] = "30s",
    passive: Annotated[bool, typer.Option("--passive", help="Do not coordinate; needs no right to write.")] = False,
    tls_cert: serve.TlsCert = None,
    tls_key: serve.TlsKey = None,
    ca_file: CaFile = None,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Serve as a re-tagging node, with this home's identity and the vaults' public keys."""
    from pdpstore.server.retag_node_app import create_app, open_nodes, watching

    seconds = typed_values.parse_duration(every)
    nodes = open_nodes(vaults, endpoint_url, profile)
    with watching([] if passive else nodes, seconds, terminal.tell, ca_file):
        serve.listen(create_app(nodes), "a re-tagging node", host, port, tls_cert, tls_key, as_json)


def _nodes(file: Path | None) -> Mapping[str, str] | None:
    from pdpstore.api import read_nodes

    return read_nodes(file) if file else None


def _report(place: str, done: str, result: "Revoked", as_json: bool) -> None:
    for url, why in result.nodes_passed_over.items():
        terminal.warn(f"passed over {url}, which {why}")
    for key, why in (result.damaged | result.unread).items():
        terminal.warn(f"{key!r} keeps its old tags: {why}")
    if as_json:
        terminal.say_json({"vault": place, **vars(result)})
    else:
        terminal.say(done)
        if result.objects_reread:
            terminal.say(f"Read and tagged {counted(result.objects_reread, 'object')} again")
        if result.tags_moved:
            terminal.say(f"Moved {counted(result.tags_moved, 'tag')} to a fresh key")
        if result.delegated:
            terminal.say("The nodes will move the tags; `pdpstore member list` warns until they have")
        terminal.say(f"Give this commit to auditors, for `audit --expect-head`: {result.head}")
    if result.damaged or result.unread:
        terminal.tell("pdpstore: once those objects can be read, run `pdpstore member resume --again`")
        raise typer.Exit(terminal.DAMAGED if result.damaged else terminal.UNSURE)
