"""Imports run one way, and no module uses another's private names."""

import ast
from pathlib import Path

import objpen_jax

SOURCE = Path(objpen_jax.__file__).parent / "_src"
# From the top. A folder imports only from itself and from those after it.
FOLDERS = """
    training scipy_route api run report integer search derivative transforms kinks published
    penalty primal_dual step solve newton
    capture problem sparsity linalg evaluator xla base
""".split()  # noqa: SIM905


def modules():
    return [(path, ast.parse(path.read_text())) for path in SOURCE.glob("*/**/*.py")]


def folder_of(path):
    return path.relative_to(SOURCE).parts[0]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_downward():
    assert {folder_of(path) for path, _ in modules()} == set(FOLDERS)
    for path, tree in modules():
        for name in imports(tree):
            if name.startswith("objpen_jax"):
                below = FOLDERS[FOLDERS.index(folder_of(path)) :]
                assert name.split(".")[1:3] in [["_src", folder] for folder in below], (path, name)


def test_no_module_reaches_for_a_private_name():
    # The first three are the public methods of a named tuple; the last is a stored field.
    allowed = {"_replace", "_asdict", "_fields", "_culprits"}
    for path, tree in modules():
        names = [name.rpartition(".")[2] for name in imports(tree)]
        names += [
            node.attr
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
        ]
        private = {name for name in names if name.startswith("_") and not name.endswith("__")}
        assert private <= allowed, (path, private)
        assert not [name for name in imports(tree) if name.startswith("jax._")], path
