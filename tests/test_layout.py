"""Imports run one way, so that the paper's method can be read without fracture."""

import ast
from pathlib import Path

import pytest
from helpers import run

import dolfinx_nonlocal as nl

PACKAGE = Path(nl.__file__).parent
MECHANICS = {"fracture", "mechanics"}


def imported_parts(path):
    """The package's top-level files and folders that a file imports, also inside functions."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = (*base, *(node.module.split(".") if node.module else ()))
            names = [(*module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == PACKAGE.name and len(name) > 1)


def imports_by_part():
    imports = {}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imports.setdefault(part, set()).update(imported_parts(path))
    del imports["__init__"]
    return imports


@pytest.mark.validation
@pytest.mark.serial
def test_the_method_imports_no_mechanics():
    imports = imports_by_part()
    assert {"fracture", "forms", "solvers"} <= imports["mechanics"]
    assert {part for part in imports if imports[part] & MECHANICS} <= MECHANICS
    assert "mechanics" not in imports["fracture"]


@pytest.mark.serial
def test_what_runs_in_a_process_of_its_own_starts_no_mpi():
    jobs = ["collar", "gmsh_cad", "files.msh", "files.med", "files.exodus", "files.with_meshio"]
    script = f"""import sys, types
sys.modules["dolfinx_nonlocal"] = package = types.ModuleType("dolfinx_nonlocal")
package.__path__ = [{str(PACKAGE)!r}]
import {", ".join(f"dolfinx_nonlocal.domain.{job}" for job in jobs)}
print("mpi4py" in sys.modules)"""
    assert run("-c", script).stdout == "False\n"
