"""Stopping and going on, and the command's exit status."""

import numpy as np
import pytest

from tools.studies import command, runs
from tools.studies.runs import Scene, follow
from tools.studies.scoring import pair
from tools.studies.store import Store

PLANTED = (10.3, -6.4, 8e-3)
SCENE = Scene("small").simulating(companions=[PLANTED])


@pytest.mark.slow
def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "CHECKPOINT_FRAMES", 10)
    seen = []

    def watch(contribution, _, notes):
        seen.append(contribution.record.id)
        notes["count"] = notes.get("count", 0) + 1
        if seen == list(range(14)):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        follow(Store(tmp_path / "a"), "run", SCENE, (8, 24), watch)
    follow(Store(tmp_path / "a"), "run", SCENE, (8, 24), watch)
    stored = follow(Store(tmp_path / "a"), "run", SCENE, (8, 24), watch)
    whole = follow(Store(tmp_path / "b"), "run", SCENE, (8, 24))

    assert seen == [*range(14), *range(10, 24)]
    assert stored.notes == {"count": 24}
    assert [outcome.used for outcome in stored.outcomes] == [8, 24]
    np.testing.assert_array_equal(stored.outcomes[1].result.snr, whole.outcomes[1].result.snr)
    matches, false = pair(stored.outcomes[1].trusted, [PLANTED])
    assert [match.is_right for match in matches] == [True]
    assert not false


def test_work_is_kept_until_its_inputs_change_or_it_is_asked_again(tmp_path):
    answers = iter(range(1, 9))

    def keep(store, inputs):
        return store.keep("piece", inputs, int, lambda: next(answers))

    assert [keep(Store(tmp_path), inputs) for inputs in ("a", "a", "b")] == [1, 1, 2]
    again = Store(tmp_path, again=True)
    assert [keep(again, "a"), keep(again, "a")] == [3, 3]


def test_hidden_settings_reach_the_simulator_alone():
    scene = Scene("small", hidden={"camera.read_noise_e": 7})
    bench, setup = scene.open()
    assert (bench.config.camera.read_noise_e, setup.config.camera.read_noise_e) == (7, 2)
    assert scene.inputs() != Scene("small").inputs()


def test_the_report_says_when_other_code_made_its_figures(tmp_path, monkeypatch, capsys):
    studies = {"one": lambda store, _: store.keep("piece", None, int, lambda: 3)}
    for code, outdated in (("old", False), ("old", False), ("new", True)):
        monkeypatch.setattr("tools.studies.store.code_digest", lambda code=code: code)
        command.main("", studies, tmp_path, [])
        assert ("code has changed" in capsys.readouterr().out) == outdated


@pytest.mark.parametrize(("value", "status"), [(0.7, 0), (0.5, 1), (0.8, 1), (np.nan, 1)])
def test_the_exit_status_follows_the_chosen_study(tmp_path, value, status):
    studies = {
        "chosen": lambda _, report: report.check("share", value, 0.6, 0.76),
        "other": lambda _, report: report.check("never", 1, 0, 0),
    }
    assert command.main("", studies, tmp_path, ["chosen"]) == status
    assert ("FAIL" in (tmp_path / "chosen.md").read_text()) == bool(status)


def test_bad_arguments_are_named(tmp_path, capsys):
    studies = {"one": lambda *_: None}
    with pytest.raises(SystemExit, match="2"):
        command.main("", studies, tmp_path, ["two"])
    assert "no study 'two'; choose from one" in capsys.readouterr().err
    (tmp_path / "file").touch()
    assert command.main("", studies, tmp_path / "file", []) == 2
    assert "file" in capsys.readouterr().err
