"""Compiled kernels are kept from run to run, and never outlive what they were made from."""

import errno
import importlib
import re
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching, codegen

from rtspeckle import compiled

FILES = {
    "__init__.py": "",
    "constants.py": "OFFSET = 7\n",
    "inner.py": (
        "from rtspeckle.optics.kernels import kernel\nfrom toy.constants import OFFSET\n"
        "@kernel\ndef inner(x):\n    return 3 * x + OFFSET\n"
    ),
    "outer.py": (
        "from rtspeckle.compiled import compiled\nfrom toy.inner import inner\n"
        "@compiled()\ndef outer(x):\n    return 2 * inner(x)\n"
    ),
}


def forget_toy():
    compiled._sources_digest.cache_clear()
    compiled._warn_once.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def start():
    """As a new process would: the answer, and whether it came from stored code."""
    forget_toy()
    outer = importlib.import_module("toy.outer").outer
    return outer(5), bool(outer.stats.cache_hits)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (folder := tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield folder
    forget_toy()


def test_only_a_change_in_what_a_kernel_holds_compiles_it_anew(toy):
    assert start() == (44, False)
    edit(toy / "constants.py", "OFFSET", "UNUSED = 1\nOFFSET")
    assert start() == (44, True)
    edit(toy / "inner.py", "3 * x", "4 * x")
    assert start() == (54, False)
    edit(toy / "constants.py", "= 7", "= 9")
    assert start() == (58, False)
    assert len(list(toy.glob("__pycache__/*"))) == 2


def test_each_processor_has_its_own_code(toy, monkeypatch):
    start()
    own = set(toy.glob("__pycache__/*outer-*"))
    with monkeypatch.context() as patch:
        patch.setattr(codegen.CPUCodegen, "magic_tuple", lambda self: ("x86_64", "other", "+sse2"))
        assert start() == (44, False)
    assert start() == (44, True)
    (other,) = set(toy.glob("__pycache__/*outer-*")) - own
    other.replace(own.pop())
    assert start() == (44, False)


@pytest.mark.parametrize("spoil", [lambda code: b"", lambda code: code[:900] + b"?!" + code[902:]])
def test_a_damaged_file_is_replaced(toy, spoil):
    start()
    for path in toy.glob("__pycache__/*"):
        path.write_bytes(spoil(path.read_bytes()))
    assert [start(), start()] == [(44, False), (44, True)]


@pytest.mark.parametrize(
    "failing", [(Path, "write_bytes"), (caching._CacheLocator, "ensure_cache_path")]
)
def test_a_full_quota_costs_only_time(toy, monkeypatch, caplog, failing):
    def refuse(*arguments):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(*failing, refuse)
    assert start() == (44, False)
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_no_kernel_uses_numbas_own_cache():
    root = Path(__file__).parents[2]
    sources = [path for name in ("rtspeckle", "bench_sim") for path in (root / name).rglob("*.py")]
    users = [path.name for path in sources if re.search(r"\bcache=True", path.read_text())]
    assert users == ["compiled.py"]
