import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def name_of(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported_packages(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_package_that_the_source_imports_is_declared():
    own = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    files = [file for package in own for file in (ROOT / package).rglob("*.py")]
    imported = {name for file in files for name in imported_packages(file)}
    external = imported - {*own, *sys.stdlib_module_names}
    declared = set(map(name_of, PYPROJECT["project"]["dependencies"]))
    providers = packages_distributions()

    assert "numpy" in external
    assert {
        name for name in external if declared.isdisjoint(map(name_of, providers[name]))
    } == set()
