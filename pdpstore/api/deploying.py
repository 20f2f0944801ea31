"""Setting pdpstore up inside other programs."""

import os
from collections.abc import Sequence
from pathlib import Path

from pdpstore.api.base import HomePath
from pdpstore.deploy import aws_cli
from pdpstore.deploy.lambda_bundle import Bundle, served, write_bundle
from pdpstore.home.home import Home
from pdpstore.vault.connection import Connection, Place


def setup_aws_cli(program: str = "aws", *, home: HomePath = None) -> str:
    """Make the AWS CLI load the plugin, check that it does, and return the CLI's version."""
    return aws_cli.set_up(program, Home(home))


def lambda_bundle(
    vaults: Sequence[Place],
    out: str | os.PathLike[str],
    *,
    architecture: str = "x86_64",
    endpoint_url: str | None = None,
    profile: str | None = None,
    home: HomePath = None,
) -> Bundle:
    """Write a Lambda function that serves these vaults, and its CloudFormation template, into a folder."""
    keeper = Home(home)
    connection = Connection(None, endpoint_url, profile, home=keeper.path)
    return write_bundle([served(vault, keeper, connection) for vault in vaults], Path(out), architecture)
