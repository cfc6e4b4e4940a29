"""Prints the lowest version that pyproject.toml allows of each run-time dependency, as pip requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [
    it
    for name, group in project["optional-dependencies"].items()
    if name not in ("dev", "docs")
    for it in group
]
print(*(requirement.replace(">=", "==") for requirement in project["dependencies"] + extras), sep="\n")
