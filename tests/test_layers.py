import ast
import collections
import subprocess
import sys
from pathlib import Path

import pytest

import ordjax as oj

PACKAGE = Path(oj.__file__).parent
# From the bottom up. A module may import from its own layer and those before it.
LAYERS = [
    {"_backend"},
    {"_core"},
    {"_inputs"},
    {"orders"},
    {"_results"},
    {"_kernels", "_solvers"},
    {"_families"},
    {"_projections"},
    {"_estimators"},
    {"_inference"},
    {"bayes"},
    {"_plotting"},
    {"__init__", "__main__", "_check", "_old_names", "datasets", "results", "sklearn"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def part(module):
    return module.parts[0].removesuffix(".py")


def test_imports_point_down():
    for module in MODULES:
        for name in imports(module):
            assert "_src" not in name, f"{module} imports a private module"
            if name[0] == "ordjax":
                target = name[1] if name[1:] and name[1] in HEIGHT else "__init__"
                assert HEIGHT[target] <= HEIGHT[part(module)], f"{module} imports {'.'.join(name)}"


def test_upper_layers_import_only_the_face_of_an_estimator():
    for module in (module for module in MODULES if part(module) != "_estimators"):
        for name in (name for name in imports(module) if name[:2] == ["ordjax", "_estimators"]):
            assert len(name) == 4, f"{module} imports {'.'.join(name)}"


def test_folders_stay_small_and_the_back_end_closed():
    assert max(collections.Counter(x.parent for x in MODULES if x.stem != "__init__").values()) <= 16
    outside = ((PACKAGE / x).read_text(encoding="utf-8") for x in MODULES if part(x) != "_backend")
    assert sum(text.count("on_host()") for text in outside) < 40


def folder(module):
    return module.parts[0] if module.parts[0] != "_inference" else module.parts[:2]


def test_no_layer_reads_the_private_fields_of_a_result_from_another():
    trees = {module: ast.parse((PACKAGE / module).read_text(encoding="utf-8")) for module in MODULES}
    owners = {}
    for module, tree in trees.items():
        for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            for member in kind.body:
                name = getattr(getattr(member, "target", None), "id", getattr(member, "name", ""))
                owners.setdefault(name, set()).add(folder(module))
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                is_own = ast.unparse(node.value) in ("self", "cls", "super()")
                is_bayes_prior = part(module) == "bayes" and "prior" in ast.unparse(node.value)
                assert (
                    is_own or is_bayes_prior or folder(module) in owners.get(node.attr, {folder(module)})
                ), f"{module}:{node.lineno} reads {ast.unparse(node)}"


def test_no_formula_updates_an_array_in_place():
    """`x += y` makes a new array in JAX, but in a plain call it would change the caller's."""
    for module in MODULES:
        if part(module) != "_backend" and any(name[-1] == "xp" for name in imports(module)):
            tree = ast.parse((PACKAGE / module).read_text(encoding="utf-8"))
            assert not [node.lineno for node in ast.walk(tree) if isinstance(node, ast.AugAssign)], module


@pytest.mark.parametrize(("library", "owner"), [("matplotlib", "_plotting"), ("numpyro", "bayes")])
def test_one_layer_imports_each_heavy_library(library, owner):
    importers = {part(module) for module in MODULES if any(name[0] == library for name in imports(module))}
    # The table of cases calls the library as a user does, with a user's imports.
    assert importers - {"_check"} == {owner}


def test_one_module_knows_arviz():
    assert sum(any(name[0].startswith("arviz") for name in imports(module)) for module in MODULES) == 1


def test_import_is_light_and_starts_no_backend():
    code = """
import sys, jax, ordjax
print(*sorted({"arviz", "matplotlib", "numpyro", "pandas", "scipy"} & set(sys.modules)), end="")
jax.config.update("jax_num_cpu_devices", 3)  # Raises once a backend has started.
assert not jax.config.jax_enable_x64
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, ""), run.stderr
