"""Print each lower bound of the package and of its users' extras as an exact version."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
chosen = [needs for name, needs in extras.items() if name not in ("test", "lint", "benchmark")]
for needs in (project["dependencies"], *chosen):
    for requirement in needs:
        name, _, version = requirement.partition(">=")
        print(f"{name.partition('[')[0]}=={version}")
