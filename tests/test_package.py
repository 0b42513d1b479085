import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxmals as jm

ROOT = Path(jm.__file__).parent
LAYERS = [
    {"_core"},
    {"algebra"},
    {"model"},
    {"simulation", "filtering"},
    {"estimation"},
    {"control", "input_design", "online"},
]
ESTIMATION_LAYERS = [
    {"core"},
    {"checks"},
    {"results"},
    {"transitions", "filter"},
    {"moments", "network"},
]
# The engine knows neither of its parametrisations, nor they each other.
PARAMETRISATIONS = {"black_box", "user_model"}


def imports(path):
    """Those that run. The checks name the diagnostics that hold their records, but only for the type checker."""
    statements = ast.parse(path.read_text(encoding="utf-8")).body
    running = [
        node for node in statements if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    ]
    for node in ast.walk(ast.Module(running, [])):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_import_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxmals
assert {name: jax.config.values[name] for name in before} == before
heavy = {"matplotlib", "pandas", "h5py", "openpyxl", "pyarrow", "click", "charset_normalizer", "optax"}
assert not heavy & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Fails once a back end has started.
assert jaxmals.plots.convergence
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)


def test_imports_point_down_the_layers_and_use_public_jax():
    def level(part):
        return next((k for k, layer in enumerate(LAYERS) if part.removesuffix(".py") in layer), len(LAYERS))

    for path in ROOT.rglob("*.py"):
        assert path.stem not in set(jm.__all__) - {"algebra", "examples"}
        for name in imports(path):
            assert "._src" not in name, path
            if name.startswith("jaxmals."):
                assert level(name.split(".")[1]) <= level(path.relative_to(ROOT).parts[0]), (path, name)


def test_imports_point_down_within_estimation():
    levels = {part: level for level, layer in enumerate(ESTIMATION_LAYERS) for part in layer}
    for path in (ROOT / "estimation").glob("*/**/*.py"):
        own = path.relative_to(ROOT / "estimation").parts
        for name in imports(path):
            if name.startswith("jaxmals.estimation."):
                other = name.split(".")[2:]
                assert other[0] == own[0] or levels[other[0]] < levels[own[0]], (path, name)
                assert other[1] == own[1] or other[1] not in PARAMETRISATIONS, (path, name)


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    graph = {
        module: {found for name in imports(path) for found in (name, name.rpartition(".")[0]) if found in paths}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)
