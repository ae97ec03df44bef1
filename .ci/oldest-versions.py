"""Prints pip constraints that pin each requirement to its declared minimum."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
groups = [project["dependencies"], *project["optional-dependencies"].values()]
bounds = {re.match(r"([\w-]+)(?:>=([\d.]+))?", item).groups() for group in groups for item in group}
# DOLFINx's own version is checked on import.
print(*sorted(f"{name}=={v}" for name, v in bounds if v and "dolfinx" not in name), sep="\n")
