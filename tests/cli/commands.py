"""Calling a command in the test's own process."""

import pytest

from rtspeckle import cli


def call(capsys, *words):
    """The exit status, the output and the errors."""
    with pytest.raises(SystemExit) as ended:
        cli.main([str(word) for word in words])
    return ended.value.code, *capsys.readouterr()
