"""Print the lower bounds of what users install as exact versions, one to a line."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in ("plot", "pandas", "progress"))
for requirement in (*project["dependencies"], *(each for extra in extras for each in extra)):
    print(requirement.replace(">=", "=="))
