"""Where compiled kernels go when the install and the home are read-only."""

import os
import tempfile
from pathlib import Path

import numba
import pytest

from rtspeckle.config import caches


@pytest.fixture
def environment(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", {"HOME": str(tmp_path / "home")})
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        yield os.environ
    numba.core.config.reload_config()


def test_a_writable_home_changes_nothing(environment):
    caches.provide_caches()
    assert not environment.keys() & {"NUMBA_CACHE_DIR", "MPLCONFIGDIR"}


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_only_a_private_temporary_folder_stands_in(environment, tmp_path, monkeypatch, mode):
    (usual := tmp_path / f"rtspeckle-cache-{os.getuid()}").mkdir()
    usual.chmod(mode)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    caches.provide_caches()
    folder = Path(numba.config.CACHE_DIR).parent
    assert folder.parent == tmp_path and folder.stat().st_mode & 0o777 == 0o700
    assert (folder == usual) == (mode == 0o700)
    assert Path(environment["MPLCONFIGDIR"]).is_relative_to(tmp_path)
