"""The command: what it keeps, what it writes into the manual, and its exit status."""

import os
import time

import numpy as np
import pytest

from rtspeckle.errors import InputError
from tools.studies import command, figures
from tools.studies.pages import page_of, write_block
from tools.studies.report import Text
from tools.studies.runs import Scene, follow, run
from tools.studies.scoring import pair
from tools.studies.store import Job

PLANTED = (10.3, -6.4, 8e-3)


def block(name, content=""):
    return f"<!-- figures:{name} -->\n{content}<!-- /figures -->\n"


@pytest.fixture
def manual(tmp_path):
    (folder := tmp_path / "docs").mkdir()
    (folder / "a.md").write_text(f"Before.\n{block('one', 'old')}Between.\n{block('stamp')}")
    (folder / "b.md").write_text(block("two", "old"))
    return folder


def call(manual, studies, *arguments):
    flags = ["--out", str(manual.parent / "out"), "--workers", "1"]
    return command.main("", studies, manual, [*flags, *arguments])


def test_a_block_is_replaced_and_the_rest_of_its_page_stays(manual):
    text = Text()
    text.table(["λ/D", "Limit"], [[3, r"\1"]])
    text.say("word " * 30)
    for _ in range(2):
        write_block(manual, "one", str(text))
    table = "| λ/D | Limit |\n|---|---|\n| 3 | \\1 |"
    words = "\n".join(" ".join(["word"] * count) for count in (20, 10))
    new = block("one", f"\n{table}\n\n{words}\n\n")
    assert (manual / "a.md").read_text("utf-8") == f"Before.\n{new}Between.\n{block('stamp')}"


@pytest.mark.parametrize("page", ["", block("x") * 2, f"<!-- figures:x -->\nProse.\n{block('y')}"])
def test_markers_that_are_missing_doubled_or_unclosed_are_refused(manual, page):
    (manual / "c.md").write_text(page)
    with pytest.raises(InputError, match="figures:x"):
        write_block(manual, "x", "new")


def test_the_manual_has_a_block_for_each_study_and_no_other(pytestconfig):
    manual, names = pytestconfig.rootpath / "docs", [*figures.STUDIES, command.STAMP]
    assert all(page_of(manual, name) for name in names)
    text = "".join(page.read_text(encoding="utf-8") for page in manual.glob("*.md"))
    assert text.count("<!-- figures:") == len(names)


def test_a_job_is_kept_until_the_code_changes(manual, monkeypatch):
    seen = []
    studies = {"one": lambda work, _: seen.append(work.start(time.time_ns).result())}
    for code, flags, is_new, is_outdated in (
        ("old", [], True, False),
        ("old", [], False, False),
        ("new", ["--keep-outdated"], False, True),
        ("new", [], True, False),
    ):
        monkeypatch.setattr("tools.studies.store.code_digest", lambda code=code: code)
        assert call(manual, studies, *flags) == 0
        assert (seen[-1] not in seen[:-1]) == is_new
        assert ("other code: one" in " ".join((manual / "a.md").read_text().split())) == is_outdated


def test_a_study_whose_worker_dies_fails_alone(manual, capsys):
    def later(work, report):
        work.workers.start(Job(os._exit, (1,)), rank=0).exception()
        report.say(f"It is {work.start(abs, -7).result()}.")

    studies = {"one": lambda work, _: work.start(os._exit, 1).result(), "two": later}
    assert call(manual, studies) == 1
    assert "FAIL one: the study crashed" in capsys.readouterr().out
    assert block("one", "old") in (manual / "a.md").read_text()
    assert "It is 7." in (manual / "b.md").read_text()


@pytest.mark.parametrize(("value", "status"), [(0.7, 0), (0.5, 1), (0.8, 1), (np.nan, 1)])
def test_the_exit_status_follows_the_chosen_study(manual, value, status):
    studies = {
        "one": lambda _, report: report.check("share", value, 0.6, 0.76),
        "two": lambda _, report: report.check("never", 1, 0, 0),
    }
    assert call(manual, studies, "one") == status
    assert ("FAIL" in (manual.parent / "out" / "one.md").read_text()) == bool(status)


def test_a_trial_leaves_the_manual_alone(manual):
    assert call(manual, {"two": lambda work, r: r.say(work.size("full", "small"))}, "--trial") == 0
    assert (manual / "b.md").read_text() == block("two", "old")
    assert "small" in (manual.parent / "out" / "trial" / "docs" / "b.md").read_text()


def test_bad_arguments_are_named(manual, capsys):
    with pytest.raises(SystemExit, match="2"):
        call(manual, {"one": print}, "two")
    assert "no study 'two'; choose from one" in capsys.readouterr().err
    assert call(manual, {"three": print}) == 2
    assert "figures:three" in capsys.readouterr().err


def test_hidden_settings_reach_the_simulator_alone():
    bench, setup = Scene("small", hidden={"camera.read_noise_e": 7}).open()
    assert (bench.config.camera.read_noise_e, setup.config.camera.read_noise_e) == (7, 2)


@pytest.mark.slow
def test_reading_a_run_early_does_not_change_its_end():
    scene = Scene("small").simulating(companions=[PLANTED])
    early, late = follow(scene, (8, 24))
    assert (early.used, late.used) == (8, 24)
    np.testing.assert_array_equal(late.result.snr, run(scene, 24).result.snr)
    matches, false = pair(late.trusted, [PLANTED])
    assert [match.is_right for match in matches] == [True]
    assert not false
