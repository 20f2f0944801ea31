"""The released version, installed from this repository's history into an environment of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "541891a"
ROOT = Path(__file__).parents[2]


class Version:
    """Runs one installation of pdpstore in processes of its own."""

    def __init__(self, python, folder):
        self.python = str(python)
        self.folder = folder

    def start(self, *words, home=None):
        environment = os.environ | ({"PDPSTORE_HOME": str(home)} if home else {})
        command = [self.python, *map(str, words)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **pipes)

    def run(self, *words, home=None, code=0):
        process = self.start(*words, home=home)
        out, err = process.communicate(timeout=300)
        assert process.returncode == code, out + err
        return out

    def cli(self, *words, **options):
        return self.run("-m", "pdpstore", *words, **options)

    def json(self, *words, **options):
        return json.loads(self.cli(*words, "--json", **options))


@pytest.fixture(scope="session")
def released_python(tmp_path_factory):
    if given := os.environ.get("PDPSTORE_TEST_RELEASED_PYTHON"):
        return given
    folder = tmp_path_factory.mktemp("released")
    subprocess.run(["git", "archive", "--output", folder / "source.tar", RELEASE], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    source = f"pdpstore[minio,fsspec,parity] @ {(folder / 'source.tar').as_uri()}"
    subprocess.run([folder / "venv/bin/pip", "install", "--quiet", source, "pytest"], check=True)
    return folder / "venv/bin/python"


@pytest.fixture
def old(released_python, tmp_path):
    return Version(released_python, tmp_path)


@pytest.fixture
def new(tmp_path):
    return Version(sys.executable, tmp_path)
