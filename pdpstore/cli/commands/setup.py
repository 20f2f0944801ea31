"""`settings`, `prover`, `lambda-bundle` and `setup-aws-cli`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import pdpstore
from pdpstore.cli import terminal
from pdpstore.util.text import size_text

Sse = Annotated[str | None, typer.Option(metavar="AES256|aws:kms", help="Ask for this encryption on each PUT.")]
KmsKey = Annotated[str | None, typer.Option(metavar="ID", help="The KMS key to encrypt with.")]
Acl = Annotated[str | None, typer.Option(metavar="NAME", help="A canned ACL, such as bucket-owner-full-control.")]
Payer = Annotated[str | None, typer.Option(metavar="requester", help="Agree to pay, in a Requester Pays bucket.")]
Owner = Annotated[str | None, typer.Option(metavar="ACCOUNT", help="Fail unless this account owns the bucket.")]


def register(app: typer.Typer) -> None:
    app.command()(settings)
    app.command()(prover)
    app.command()(lambda_bundle)
    app.command()(setup_aws_cli)


def settings(
    vault: terminal.VaultPlace,
    sse: Sse = None,
    sse_kms_key_id: KmsKey = None,
    acl: Acl = None,
    request_payer: Payer = None,
    expected_bucket_owner: Owner = None,
    clear: Annotated[bool, typer.Option("--clear", help="Drop the settings that are not given now.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show or set the headers that a bucket's policy demands. This home remembers them; it works before init."""
    given = {"sse": sse, "sse_kms_key_id": sse_kms_key_id, "acl": acl, "expected_bucket_owner": expected_bucket_owner}
    shown = remember(vault, given, request_payer, endpoint_url, profile, clear)
    if as_json:
        terminal.say_json({"vault": vault, **shown})
        return
    for name, value in shown.items():
        terminal.say(f"{name.replace('_', '-'):<22} {value or '(not set)'}")


def remember(
    vault: str,
    given: dict[str, str | None],
    request_payer: str | None,
    endpoint_url: str | None,
    profile: str | None,
    clear: bool = False,
) -> dict[str, object]:
    """Save the settings that were given, and return all of them."""
    from msgspec import structs

    if request_payer not in (None, "", "requester"):
        raise pdpstore.UsageError("write --request-payer requester")
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    changes |= {} if request_payer is None else {"request_payer": bool(request_payer)}
    kept = {} if clear else structs.asdict(pdpstore.settings(vault, endpoint_url=endpoint_url, profile=profile))
    new = pdpstore.BucketSettings(**kept | changes)
    if changes or clear:
        pdpstore.settings(vault, new, endpoint_url=endpoint_url, profile=profile)
    return structs.asdict(new)


def prover(
    vault: terminal.VaultPlace,
    url: Annotated[
        str | None, typer.Argument(metavar="[URL]", help="The address of `serve`, or of a function.")
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Forget the address.")] = False,
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Show or record a vault's prover. Then audit, watch and new grants use it."""
    opened = terminal.open_vault(vault, endpoint_url, profile)
    if url or clear:
        opened.set_prover(None if clear else url)
    if as_json:
        terminal.say_json({"vault": opened.place, "prover": opened.prover})
    else:
        terminal.say(opened.prover or "No prover is recorded, so audits read the data themselves.")


def lambda_bundle(
    vaults: Annotated[list[str], typer.Argument(metavar="VAULT...", help="s3:// places.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write function.zip and template.yaml.")],
    architecture: Annotated[str, typer.Option(metavar="x86_64|arm64", help="The function's processor.")] = "x86_64",
    endpoint_url: terminal.Endpoint = None,
    profile: terminal.Profile = None,
    as_json: terminal.AsJson = False,
) -> None:
    """Package the prover as an AWS Lambda function, so that audits download no data. It makes no call to AWS."""
    from pdpstore.api.deploying import lambda_bundle

    bundle = lambda_bundle(vaults, out, architecture=architecture, endpoint_url=endpoint_url, profile=profile)
    if as_json:
        terminal.say_json(bundle._asdict())
        return
    terminal.confirm(f"Wrote {bundle.function} ({size_text(bundle.unzipped_bytes)} unzipped) and {bundle.template}.")
    terminal.confirm("They hold no secret. To deploy in the bucket's region, and to audit through the function:")
    for command in bundle.commands:
        terminal.confirm(f"  {command}")


def setup_aws_cli(
    aws: Annotated[str, typer.Option(metavar="PROGRAM", help="The AWS CLI, version 1 or 2.")] = "aws",
    as_json: terminal.AsJson = False,
) -> None:
    """Make `aws s3` tag and verify, and check that the plugin really loads."""
    from pdpstore.api.deploying import setup_aws_cli

    version = setup_aws_cli(aws)
    if as_json:
        terminal.say_json({"aws_cli": version, "plugin_loads": True})
    else:
        terminal.confirm(f"AWS CLI {version} now loads the pdpstore plugin.")
