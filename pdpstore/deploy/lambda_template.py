"""The CloudFormation template of the Lambda function: its URL, its permissions and a read-only role."""

from collections.abc import Sequence
from typing import Any

PYTHON = "3.12"
HANDLER = "pdpstore.server.aws_lambda.handler"
_PARTITION = "${AWS::Partition}"
_VERSION = "2012-10-17"


def read_only_policy(places: Sequence[str]) -> list[dict[str, Any]]:
    """Listing is not limited by prefix: without the whole right, S3 says 403 of a missing object, and not 404."""
    roots = [place.removeprefix("s3://") for place in places]
    buckets = sorted({f"arn:{_PARTITION}:s3:::{root.partition('/')[0]}" for root in roots})
    objects = sorted({f"arn:{_PARTITION}:s3:::{root}/*" for root in roots})
    return [
        {"Effect": "Allow", "Action": "s3:ListBucket", "Resource": [{"Fn::Sub": arn} for arn in buckets]},
        {"Effect": "Allow", "Action": "s3:GetObject", "Resource": [{"Fn::Sub": arn} for arn in objects]},
    ]


def template(vaults: Sequence[str], records: Sequence[str], architecture: str) -> dict[str, Any]:
    function = {"Ref": "Function"}
    logs = {"Fn::GetAtt": ["Logs", "Arn"]}
    logging = {"Effect": "Allow", "Action": ["logs:CreateLogStream", "logs:PutLogEvents"], "Resource": logs}
    trust = {"Effect": "Allow", "Principal": {"Service": "lambda.amazonaws.com"}, "Action": "sts:AssumeRole"}
    statements = [*read_only_policy([*vaults, *records]), logging]
    anyone = {"FunctionName": function, "Principal": "*"}
    resources = {
        "Logs": ("Logs::LogGroup", {"RetentionInDays": 365}),
        "Role": (
            "IAM::Role",
            {
                "AssumeRolePolicyDocument": {"Version": _VERSION, "Statement": [trust]},
                "Policies": [{"PolicyName": "prove", "PolicyDocument": {"Version": _VERSION, "Statement": statements}}],
            },
        ),
        "Function": (
            "Lambda::Function",
            {
                "Code": "function.zip",
                "Handler": HANDLER,
                "Runtime": f"python{PYTHON}",
                "Architectures": [architecture],
                "MemorySize": 1769,  # the size at which a function has one whole core
                "Timeout": 120,
                "ReservedConcurrentExecutions": {"Ref": "Concurrency"},
                "Role": {"Fn::GetAtt": ["Role", "Arn"]},
                "LoggingConfig": {"LogGroup": {"Ref": "Logs"}},
                "Environment": {"Variables": {"PDPSTORE_VAULTS": " ".join(vaults)}},
            },
        ),
        # Requests are signed by auditors' own keys, so the URL asks for no AWS identity.
        "Url": ("Lambda::Url", {"TargetFunctionArn": {"Fn::GetAtt": ["Function", "Arn"]}, "AuthType": "NONE"}),
        "MayUseUrl": (
            "Lambda::Permission",
            anyone | {"Action": "lambda:InvokeFunctionUrl", "FunctionUrlAuthType": "NONE"},
        ),
        "MayInvoke": (
            "Lambda::Permission",
            anyone | {"Action": "lambda:InvokeFunction", "InvokedViaFunctionUrl": True},
        ),
    }
    concurrency = {"Type": "Number", "Default": 4, "MinValue": 1, "Description": "Caps what anyone can make you pay."}
    return {
        "AWSTemplateFormatVersion": "2010-09-09",
        "Description": "A pdpstore prover. It can only read, and holds no secret.",
        "Metadata": {"cfn-lint": {"config": {"ignore_checks": ["W3002"]}}},  # `package` uploads the local zip
        "Parameters": {"Concurrency": concurrency},
        "Resources": {name: {"Type": f"AWS::{kind}", "Properties": one} for name, (kind, one) in resources.items()},
        "Outputs": {"Url": {"Value": {"Fn::GetAtt": ["Url", "FunctionUrl"]}}},
    }
