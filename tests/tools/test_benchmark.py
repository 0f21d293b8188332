import dataclasses
import importlib

import numpy as np
import pytest


@pytest.fixture
def tool():
    return lambda name: importlib.import_module(f"tools.benchmarks.{name}")


def test_the_rivals_problem_is_the_mean_of_plain_transforms(tool):
    gradient = tool("gradient")
    problem = gradient.Problem(48, 32, 70.3, 3)
    assert problem.periods.tolist() == [64, 72, 75]
    images = []
    for period in problem.periods:
        ramp = np.exp(1j * np.pi * 47 * np.arange(32) / period)
        field = problem.scene.aperture * np.exp(72j / period * problem.phase) * np.outer(ramp, ramp)
        images.append(np.abs(np.fft.fft2(field, (period, period))[:48, :48] / period) ** 2)
    ours = problem._image(problem.phase)
    assert gradient.agreed("the image", np.mean(images, axis=0), ours) < 1e-5
    with pytest.raises(gradient.ToolError, match="differs"):
        gradient.agreed("its mirror image", ours[::-1], ours)


def test_the_cost_of_a_frame_leaves_out_the_start(tool, monkeypatch, tmp_path):
    frames, clock = tool("frames"), [0.0]

    def replay(recording, out, flag):
        count = int(flag.removeprefix("--range=:"))
        clock.append(clock[-1] + 7 + 0.02 * count + 3 * (len(clock) % 2))
        return {"frames": {"used": min(count, 100)}}

    monkeypatch.setattr(frames, "replay", replay)
    monkeypatch.setattr(frames, "_children_seconds", lambda: clock[-1])
    monkeypatch.setattr(frames, "transform_seconds", lambda: 2e-4)
    assert frames.frame_cost(tmp_path, 2, 80).transforms == pytest.approx(100)
    with pytest.raises(frames.ToolError, match="only 100 of 200"):
        frames.frame_cost(tmp_path, 2, 200)


def test_the_projection_against_a_sum_by_hand(tool):
    speed = {"frame_bytes": 250_000, "long_run": {"total_ms": 9.0, "contribution_bytes": 50_000}}
    needs = tool("table").project(speed, 0.0005)
    assert (needs["busy_cores"], needs["cores"]) == pytest.approx((26.6, 38))
    assert (needs["frames_gbit_s"], needs["answers_gbit_s"]) == pytest.approx((5.6, 1.12))
    assert (needs["record_mb_s"], needs["record_tb_h"]) == pytest.approx((700, 2.52))


def test_a_missed_target_and_a_failed_row_are_shown(tool):
    figures = {"T_us": 200, "source_T": 0.9, "accumulator_T": 1.1, "echo_frames_per_s": 900}
    figures |= {"source_mb_after_2000": 200, "source_mb_after_20000": 230, "first_frame_s": 4}
    figures |= {"two_workers_against_one": 1.7}
    figures |= {"one_worker_frames_per_s": 50, "two_workers_frames_per_s": 85}
    rows = list(tool("processes").rows(figures))
    assert [row.met for row in rows] == [True, False, False, False, False, True]
    report = {"elapsed_s": 60, "machine": "a core", "transform_s": 2e-4}
    report |= {"rows": [dataclasses.asdict(row) | {"met": row.met} for row in rows]}
    text = tool("table").markdown(report | {"failures": {"gradient": "no jax"}})
    assert "| 1.10 T | 1 or less | **no** |" in text and "Not measured, gradient: no jax" in text
