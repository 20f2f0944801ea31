"""Setting pdpstore up inside other programs."""

from pdpstore.api.base import HomePath
from pdpstore.deploy import aws_cli
from pdpstore.home.home import Home


def setup_aws_cli(program: str = "aws", *, home: HomePath = None) -> str:
    """Make the AWS CLI load the plugin, check that it does, and return the CLI's version."""
    return aws_cli.set_up(program, Home(home))
