"""Each folder imports only from those that docs/architecture.md allows it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxlat"

# Within a group, a part may import only those that are listed before it.
CORE = ["progress", "tracing", "backend", "arguments", "numerics", "linalg"]
LATTICE = ["spaces", "designs", "operators", "construct", "fit"]
SURROGATE = [
    "domain",
    "basis",
    "plans",
    "regression",
    "model",
    "learn",
    "diagnostics",
    "fit",
    "traced_fit",
    "fit_surrogate",
]
TOP = [
    "_core",
    "testfunctions",
    "_lattice",
    "bounds",
    "_surrogate",
    "_tuning",
    "_io",
    "_sampling",
    "plot",
    "sklearn",
    "_demo",
    "__version__",
    "_cli",
    "__main__",
    "__init__",
]
GROUPS = {"_core": CORE, "_lattice": LATTICE, "_surrogate": SURROGATE}
# All that the surrogates take from the paper's half.
BRIDGES = ["_lattice.spaces", "_lattice.designs", "_lattice.construct.cross"]


def imported_names(source, package):
    """The dotted names, without the leading jaxlat, that a module in `package` imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parents = package.split(".")[: len(package.split(".")) + 1 - node.level]
            parts = [*(parents if node.level else []), *filter(None, [node.module])]
            names = [".".join([*parts, alias.name]) for alias in node.names]
        else:
            continue
        for name in names:
            if name.split(".")[0] == "jaxlat":
                yield name.removeprefix("jaxlat").removeprefix(".") or "__init__"


def is_learner(parts):
    return parts[:2] == ["_surrogate", "learn"] and PACKAGE.joinpath(*parts[:3]).is_dir()


def may_import(module, name):
    own, other = module.split("."), name.split(".")
    if own[0] == "_surrogate" and other[0] == "_lattice":
        return any(f"{name}.".startswith(f"{bridge}.") for bridge in BRIDGES)
    if own[0] != other[0]:
        return other[0] in TOP and TOP.index(other[0]) < TOP.index(own[0])
    if own[0] not in GROUPS:
        return True
    if is_learner(own) and is_learner(other):
        return own[2] == other[2]
    order = GROUPS[own[0]]
    return order.index(other[1]) <= order.index(own[1])


def test_imports_only_go_down_the_layers():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        module, package = ".".join(parts), ".".join(["jaxlat", *parts[:-1]])
        names = imported_names(path.read_text(), package)
        wrong += [(module, name) for name in names if not may_import(module, name)]
    assert wrong == []


@pytest.mark.parametrize(
    "source",
    [
        "import jaxlat",
        "import jaxlat._sampling.batch",
        "from jaxlat import plot",
        "from jaxlat import fit",
        "from jaxlat._surrogate import model",
        "from jaxlat._lattice.operators.gram import real_gram",
        "from ..model import surrogate",
        "def late():\n    from jaxlat._io import storage",
    ],
)
def test_every_form_of_import_is_seen(source):
    (name,) = imported_names(source, "jaxlat._surrogate.basis")
    assert not may_import("_surrogate.basis.terms", name)
