"""Print the lower bounds of the package, and of the extras that are named, as exact versions."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in sys.argv[1:]]
for needs in (project["dependencies"], *extras):
    for requirement in needs:
        name, _, bounds = requirement.partition(">=")
        print(f"{name.partition('[')[0]}=={bounds.partition(',')[0]}")
