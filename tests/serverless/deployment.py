"""A real bundle, unpacked, with a MinIO user that has only the template's policy."""

import json
import os
import secrets
import zipfile

from pdpstore.api.deploying import lambda_bundle
from tests.serverless.stand_in import function


class Deployment:
    def __init__(self, server, places, folder):
        self.bundle = lambda_bundle(places, folder / "bundle")
        self.folder = folder / "task"
        self.log = folder / "function.log"
        with zipfile.ZipFile(self.bundle.function) as archive:
            archive.extractall(self.folder)
        self.template = json.loads((folder / "bundle/template.yaml").read_text())
        policy = self.template["Resources"]["Role"]["Properties"]["Policies"][0]["PolicyDocument"]
        statements = [
            one | {"Resource": [arn["Fn::Sub"].replace("${AWS::Partition}", "aws") for arn in one["Resource"]]}
            for one in policy["Statement"]
            if str(one["Action"]).startswith("s3:")
        ]
        self._environment = server.add_user(
            secrets.token_hex(8), json.dumps(policy | {"Statement": statements})
        ).environment

    def cold(self, endpoint=None):
        python = os.environ["PDPSTORE_TEST_LAMBDA_PYTHON"]
        environment = self._environment | ({"AWS_ENDPOINT_URL": endpoint} if endpoint else {})
        return function(python, self.folder, self.template, environment, self.log)
