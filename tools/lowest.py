"""Prints the lowest versions that pyproject.toml allows a user, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = project["dependencies"] + [
    requirement for name in extras.keys() - {"test", "dev"} for requirement in extras[name]
]
print("\n".join(requirements).replace(">=", "=="))
