"""Writing the zip and the template of a Lambda function that proves for some vaults."""

import json
import os
import re
import shlex
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pdpstore.deploy import lambda_template, packages
from pdpstore.errors import LimitError, NoVault, UsageError
from pdpstore.home.home import Home
from pdpstore.home.keys import VaultKey
from pdpstore.operations.open_vault import known_at
from pdpstore.vault.connection import Connection, Place

KNOWN_VAULTS = "pdpstore-vaults.txt"
"""In the zip: each vault's public key, so that a cold function can still say that the records are gone."""
MAX_UNZIPPED_BYTES = 250 << 20
_MAX_ENVIRONMENT = 4000
_PROCESSORS = {"x86_64": "x86_64", "arm64": "aarch64"}
_GLIBC = ("2014", *(f"_2_{minor}" for minor in (17, 24, 26, 27, 28, 31, 34)))
_NOT_NEEDED = ("anycrc", "pathspec", "rich", "typer", "uvicorn")


class Bundle(NamedTuple):
    """The files that were written, and the shell commands that deploy and use them."""

    function: str
    template: str
    unzipped_bytes: int
    commands: list[str]


def served(place: Place, home: Home, connection: Connection) -> VaultKey:
    """A vault's public key, from the home alone."""
    if not os.fspath(place).lower().startswith("s3://"):
        raise UsageError(f"a function can reach only s3:// places, not {os.fspath(place)}")
    store = connection.open(place)
    handle = known_at(store, home, connection)
    if handle is None:
        raise NoVault(f"this home knows no vault at exactly {store.place}", advice="run `pdpstore status` on it first")
    key = VaultKey(handle.key.owner, os.fsencode(store.place), b"", handle.key.records)
    for name in filter(None, map(os.fsdecode, (key.place, key.records))):
        if not name.startswith("s3://") or re.search(r"[\s*?$]|\{\{", name):
            raise UsageError(
                f"{name!r} is not an s3:// place without spaces, `*`, `?` and `$`, so no policy can name it"
            )
    return key


def write_bundle(keys: Sequence[VaultKey], out: Path, architecture: str) -> Bundle:
    if architecture not in _PROCESSORS:
        raise UsageError(f"the architecture is one of {', '.join(_PROCESSORS)}")
    vaults = list(dict.fromkeys(os.fsdecode(key.place) for key in keys))
    if len(" ".join(vaults).encode()) > _MAX_ENVIRONMENT:
        raise LimitError("a function's environment cannot name so many vaults", advice="make several bundles")
    out.mkdir(parents=True, exist_ok=True)
    size = _write_zip(keys, out / "function.zip", architecture)
    template = lambda_template.template(vaults, [os.fsdecode(key.records) for key in keys if key.records], architecture)
    # JSON is valid YAML.
    (out / "template.yaml").write_text(json.dumps(template, indent=2, ensure_ascii=False) + "\n", "utf-8")
    return Bundle(str(out / "function.zip"), str(out / "template.yaml"), size, _commands(out, vaults))


def _write_zip(keys: Sequence[VaultKey], path: Path, architecture: str) -> int:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        folder = Path(scratch, "function")
        platforms = [f"manylinux{glibc}_{_PROCESSORS[architecture]}" for glibc in _GLIBC]
        packages.install(folder, packages.requirements(["lambda"], _NOT_NEEDED), lambda_template.PYTHON, platforms)
        (folder / KNOWN_VAULTS).write_text("".join(f"{key.to_text()}\n" for key in keys), "ascii")
        files = sorted(file for file in folder.rglob("*") if file.is_file() and _is_needed(file.relative_to(folder)))
        size = sum(file.stat().st_size for file in files)
        if size > MAX_UNZIPPED_BYTES:
            raise LimitError(f"the function would have {size:,} bytes, which is more than Lambda allows")
        with zipfile.ZipFile(Path(scratch, path.name), "w") as archive:
            for file in files:
                entry = zipfile.ZipInfo(file.relative_to(folder).as_posix())
                entry.external_attr = 0o100755 << 16  # the function runs as another user
                archive.writestr(entry, file.read_bytes(), zipfile.ZIP_DEFLATED)
        Path(scratch, path.name).replace(path)
    return size


def _is_needed(file: Path) -> bool:
    describes_a_service = file.parts[:2] == ("botocore", "data") and len(file.parts) > 3
    return "tests" not in file.parts and (not describes_a_service or file.parts[2] in ("s3", "sts"))


def _commands(out: Path, vaults: Sequence[str]) -> list[str]:
    template, packaged = (shlex.quote(str(out / name)) for name in ("template.yaml", "packaged.yaml"))
    stack = "--stack-name pdpstore-prover"
    quoted = [shlex.quote(vault) for vault in vaults]
    return [
        "CODE_BUCKET=my-deployments  # any bucket of yours in that region that is not a vault",
        f'aws cloudformation package --template-file {template} --s3-bucket "$CODE_BUCKET" '
        f"--output-template-file {packaged}",
        f"aws cloudformation deploy --template-file {packaged} {stack} --capabilities CAPABILITY_IAM",
        f"URL=$(aws cloudformation describe-stacks {stack} --query 'Stacks[0].Outputs[0].OutputValue' --output text)",
        *(f'pdpstore prover {vault} "$URL"' for vault in quoted),
        f"pdpstore audit {' '.join(quoted)}",
    ]
