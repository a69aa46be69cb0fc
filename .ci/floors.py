"""Print each dependency at the lowest version that pyproject.toml allows, as pip's constraints."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
floors: dict[str, str] = {}
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if match := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            floors.setdefault(match[1], match[2])
floors |= dict(pin.split("==") for pin in sys.argv[1:])  # such as torch==2.13.0
print("\n".join(f"{name}=={version}" for name, version in floors.items()))
