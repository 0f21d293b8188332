"""Every example in the README, the manual and the commands' help works as written."""

import ast
import inspect
import itertools
import os
import runpy
import shutil
import subprocess
import sys
import tomllib
import typing
from pathlib import Path

import pytest
import typer

from rtspeckle import cli
from rtspeckle.config.schema import Config
from tests.docs.blocks import PAGES, ROOT, blocks, commands

RUNNABLE = [
    page for page in PAGES if any(b.runs and b.language in ("sh", "python") for b in blocks(page))
]
QUICK_COMMANDS = {"inspect", "init", "simulate", "calibrate", "merge", "monitor", "report"}
LANGUAGES = {"sh", "python", "toml", "text", "json", "ini", "yaml", "c"}


def name(page):
    return page.name


def run_script(script, folder):
    """Plain commands that start no process are run in this one, which saves their imports."""
    lines = list(commands(script))
    quick = all(words[0] == "rtspeckle" and words[1] in QUICK_COMMANDS for words in lines)
    if not quick or set(script) & set("|&;<>$*`~"):
        shell(script, folder)
        return
    for words in lines:
        with pytest.raises(SystemExit) as ending:
            cli.main(words[1:])
        assert ending.value.code == 0, words


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"


@pytest.fixture(scope="module")
def first_run(small_recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first_run")
    shutil.copytree(small_recording, folder / "night")
    shell("rtspeckle replay night --config night/instrument.toml --out runs/first", folder)
    return folder / "runs"


@pytest.mark.parametrize("page", RUNNABLE, ids=name)
@pytest.mark.slow
def test_the_examples_run(page, small_recording, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    shutil.copytree(small_recording, tmp_path / "night")
    if any(block.runs and "runs/first" in block.code for block in blocks(page)):
        shutil.copytree(request.getfixturevalue("first_run"), tmp_path / "runs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if block.title:
            Path(block.title).write_text(block.code, encoding="utf-8")
        elif block.runs and block.language == "sh":
            run_script(block.code, tmp_path)
        elif block.runs and block.language == "python":
            exec(compile(block.code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_examples_name_what_exists(page):
    for block in blocks(page):
        assert block.language in LANGUAGES, block.code
        check = {"sh": check_script, "python": check_imports, "toml": check_settings}
        if block.language in check:
            check[block.language](block.code)


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_the_examples_in_the_help_parse(command):
    text = typer.main.get_command(cli.build_app([command])).commands[command].help
    check_script(inspect.cleandoc(text.partition("Example")[2].partition("\n")[2]))


@pytest.mark.parametrize(
    ("check", "example"),
    [
        ("check_script", "rtspeckle monitor runs/a --jsno"),
        ("check_script", "cd x && .venv/bin/rtspeckle montor runs/a"),
        ("check_script", "rtspeckle simulate a.toml --set camera.gian=2"),
        ("check_script", "python tools/absent.py"),
        ("check_script", "python -m tools.checks.absent"),
        ("check_script", "make dmeo"),
        ("check_imports", "from rtspeckle.errors import Absent"),
        ("check_settings", "[camera]\ngian = 2"),
    ],
)
def test_a_wrong_example_is_noticed(check, example):
    with pytest.raises(Exception, match=r"jsno|montor|gian|[aA]bsent|dmeo"):
        globals()[check](example)


def check_script(script):
    for words in commands(script):
        programs = [Path(word).name for word in words]
        if "rtspeckle" in programs[:-1] and programs[0] not in ("cd", "git", "pip"):
            check_command(*words[programs.index("rtspeckle") + 1 :])
        if programs[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text(), words[1]
        for word in words:
            if word.startswith("tools."):
                word = word.replace(".", "/") + ".py"
            if word.startswith(("tools/", "tests/", "configs/")):
                assert (ROOT / word).exists(), word


def check_command(command, *arguments):
    if {command, *arguments} & {"--help", "--version"}:
        return
    parser = typer.main.get_command(cli.build_app([command])).commands[command]
    # A shell variable stands for any value.
    parser.make_context(command, ["1" if word[:1] == "$" else word for word in arguments])
    for flag, setting in itertools.pairwise(arguments):
        if flag == "--set":
            section, key = setting.partition("=")[0].split(".")[:2]
            kind = Config.model_fields[section].annotation
            assert key in (typing.get_args(kind) or [kind])[0].model_fields, setting


def check_imports(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("rtspeckle", "bench_sim")):
            exec(ast.unparse(node), {})


def check_settings(text):
    fragment = tomllib.loads(text)
    if "project" not in fragment:  # A plug-in's pyproject.toml.
        whole = tomllib.loads((ROOT / "configs" / "small.toml").read_text())
        Config.model_validate(whole | {k: whole.get(k, {}) | v for k, v in fragment.items()})


def test_the_configuration_page_is_current():
    tool = runpy.run_path(str(ROOT / "tools" / "docs" / "write_configuration_page.py"))
    written = tool["PAGE"].read_text(encoding="utf-8")
    assert written == tool["page"](), "run python -m tools.docs.write_configuration_page"
    assert "|  |\n" not in written, "a key has no docstring"
