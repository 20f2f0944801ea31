"""Write pip constraints that pin each direct dependency to the lowest version that pyproject.toml allows."""

import sys
import tomllib
from itertools import chain
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
requirements = map(Requirement, chain(project["dependencies"], *project["optional-dependencies"].values()))
pins = {
    f"{requirement.name}=={clause.version}\n"
    for requirement in requirements
    for clause in requirement.specifier
    if clause.operator in (">=", "~=")
}
Path(sys.argv[1]).write_text("".join(sorted(pins)))
