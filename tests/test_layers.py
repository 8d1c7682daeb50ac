import ast
import graphlib

import pytest

import torchpet
from tests.commands import ROOT

LAYERS = ["__main__", "testing", "app", "jobs", "reporting", "io", "simulation", "selection"]
LAYERS += [
    "sampling",
    "analysis",
    "physics",
    "optimize",
    "model",
    "scan",
    "grid",
    "linalg",
    "kernels",
    "progress",
    "ranks",
    "state",
    "errors",
]


def depth(module):
    """Modules that are not listed lie at the bottom."""
    name = (*module.split("."), "")[1]
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports():
    for file in (ROOT / "torchpet").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def test_imports_point_down():
    ours = [(module, name) for module, name in imports() if name.startswith("torchpet.")]
    assert ours
    assert not [(module, name) for module, name in ours if depth(name) < depth(module)]


def test_io_computes_no_physics():
    """It has no projector at hand, and does not ask a geometry or a mu-map for one."""
    engines = ("kernels", "model", "optimize", "scan.line_integrals")
    engines = ("torch.", *(f"torchpet.{name}" for name in engines))
    used = [(module, name) for module, name in imports() if module.startswith("torchpet.io.scans")]
    assert used
    assert not [(module, name) for module, name in used if f"{name}.".startswith(engines)]
    for file in (ROOT / "torchpet" / "io").rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not names & {"projection", "project", "back_project", "survival", "integrals"}, file


def test_only_the_app_knows_hydra():
    users = {module for module, name in imports() if name.startswith(("hydra", "omegaconf"))}
    assert {module.split(".")[1] for module in users} == {"app"}


def test_nothing_above_the_model_asks_whether_a_scan_is_a_list():
    """It asks the scan for what it wants instead. Those who make scans set these fields."""
    makers = ("torchpet.io.scans", "torchpet.physics", "torchpet.simulation")
    of_lists, asking = {"sensitivity", "background_total", "of_a_list"}, []
    for file in (ROOT / "torchpet").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        if depth(module) >= depth("torchpet.model") or module.startswith(makers):
            continue
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        # A data term's ``sensitivity()`` and ``background_total()`` are methods of every kind.
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        asking += [
            f"{module}:{node.lineno}"
            for node in nodes
            if isinstance(node, ast.Attribute) and node.attr in of_lists
            if node not in called
        ]
    assert not asking


def test_there_is_no_import_circle():
    """Imports in functions and for type checking count too."""
    files = (ROOT / "torchpet").rglob("*.py")
    names = (".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files)
    graph = {name.removesuffix(".__init__"): set() for name in names}
    for module, name in imports():
        if name.partition(".")[0] == "torchpet" and name != "torchpet.__version__":
            source = name if name in graph else name.rpartition(".")[0]
            graph[module.removesuffix(".__init__")].add(source)
    # The package imports its public names when they are first used.
    graph["torchpet"] |= {f"torchpet.{module}" for module in torchpet._PUBLIC}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
