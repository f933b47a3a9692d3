"""No file of the package imports another in a circle, even lazily or only for types."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import fastmoments


def imports_by_module(top):
    """The modules of a package that each of its files imports, anywhere in its text."""
    paths = {
        ".".join(path.relative_to(top.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in top.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package = module if path.name == "__init__.py" else module.rpartition(".")[0]
        named = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                inner = (f"{source}.{alias.name}" for alias in node.names)
                named |= {name if name in paths else source for name in inner}
        graph[module] = named & set(paths) - {module}
    return graph


def circle_in(top):
    try:
        TopologicalSorter(imports_by_module(top)).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_circle():
    assert circle_in(Path(fastmoments.__file__).parent) == []


@pytest.mark.parametrize(
    "back",
    [
        "from ..a import x",
        "import toy.a",
        "def f():\n    from .. import a",
        "if TYPE_CHECKING:\n    from ..a import X",
    ],
)
def test_a_circle_is_found(back, tmp_path):
    (tmp_path / "toy/inner").mkdir(parents=True)
    files = {"__init__": "", "a": "from .inner import y", "inner/__init__": "from .b import y"}
    for name, text in (files | {"inner/b": back}).items():
        (tmp_path / f"toy/{name}.py").write_text(text)
    assert set(circle_in(tmp_path / "toy")) == {"toy.a", "toy.inner", "toy.inner.b"}
