"""The API reference is whole, and the tutorials stay within it."""

import ast
import importlib
import inspect
import itertools
import json
import re
import textwrap

import pytest

import rtspeckle
from tests.docs.blocks import ROOT

LISTED = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api-reference.md").read_text(), re.MULTILINE)
NOTEBOOKS = sorted((ROOT / "docs" / "tutorials").glob("*.ipynb"))


def undescribed(node, class_docstring=""):
    """The public fields and parameters under this node that no docstring describes."""
    docstring = ast.get_docstring(node) or ""
    if isinstance(node, ast.FunctionDef):
        docstring += class_docstring * (node.name == "__init__")
        names = [each.arg for each in node.args.args + node.args.kwonlyargs if each.arg != "self"]
        yield from (f"{node.name}({name})" for name in names if f"    {name}: " not in docstring)
        return
    for part, following in itertools.pairwise([*node.body, None]):
        if isinstance(part, ast.AnnAssign) and not isinstance(following, ast.Expr):
            yield part.target.id
        if isinstance(part, ast.FunctionDef) and re.match("[a-z]|__init__", part.name):
            yield from undescribed(part, docstring)


def test_every_public_name_is_listed():
    assert {f"rtspeckle.{name}" for name in rtspeckle.__all__} <= set(LISTED)


# The sections of a Config are in configuration.md, and a Bench's methods share one parameter.
@pytest.mark.parametrize("path", sorted(set(LISTED) - {"rtspeckle.Config", "bench_sim.Bench"}))
def test_every_parameter_and_field_is_described(path):
    module, _, name = path.rpartition(".")
    source = inspect.getsource(getattr(importlib.import_module(module), name))
    assert list(undescribed(ast.parse(textwrap.dedent(source)).body[0])) == []


def test_a_missing_description_is_noticed():
    source = 'class A:\n x: int\n y: int\n "Y."\n def f(self, z): "F."'
    assert list(undescribed(ast.parse(source).body[0])) == ["x", "f(z)"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_tutorial_has_no_outputs_and_no_private_name(path):
    cells = [each for each in json.loads(path.read_text())["cells"] if each["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert set(re.findall(r"rtspeckle\.(\w+)", code)) <= set(rtspeckle.__all__)
    assert not re.search(r"bench_sim\.|\._", code)
