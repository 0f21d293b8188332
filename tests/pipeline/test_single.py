"""One frame's fit, held against the simulator's truth."""

from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline

import rtspeckle
from bench_sim import Bench

NIGHT = Path(__file__).parents[2] / "configs" / "small-night.toml"


def fitter_of(bench):
    frames = [bench.frame(index) for index in range(8)]
    wfs = [each.wfs for each in frames] if bench.config.wfs else None
    science = [each.science for each in frames]
    return rtspeckle.FrameFitter(science, bench.config, wfs=wfs, wfs_reference=bench.wfs_reference)


def on_grid(bench, truth, fit):
    """The values of the simulator's array at the well-lit points of the fit's pupil."""
    spline = RectBivariateSpline(bench.x_m, bench.x_m, truth)
    return spline(fit.pupil_x_m, fit.pupil_x_m)[fit.aperture > 0.8]


def error_rad(bench, index, fit, phase_rad):
    """The rms difference from the true phase, without piston and tilt."""
    lit = fit.aperture > 0.8
    planes = np.column_stack([np.ones(lit.sum()), *np.nonzero(lit)])
    truth = on_grid(bench, bench.phase_rad(index), fit)
    truth -= planes @ np.linalg.lstsq(planes, truth)[0]
    difference = np.exp(1j * (phase_rad[lit] - truth))
    return np.angle(difference / difference.mean()).std()


@pytest.fixture(scope="module")
def bench(small_config):
    settings = "companions=[[10, -6, 2e-3]]", "scintillation_index=0.1", "static_phase_rad=0.3"
    return Bench(small_config(*(f"simulation.{each}" for each in settings)))


@pytest.fixture(scope="module")
def fitter(bench):
    return fitter_of(bench)


def test_the_fit_finds_the_true_field_and_explains_the_frame(bench, fitter):
    frame = bench.frame(20)
    fit = fitter.fit(frame.science, frame.wfs)
    assert not fit.rejected
    fitted, sensed = (
        error_rad(bench, 20, fit, phase) for phase in (fit.phase_rad, fit.predicted_phase_rad)
    )
    assert 0.01 < fitted < 0.6 * sensed < 0.3
    lit = fit.aperture > 0.8
    true_amplitude = on_grid(bench, bench.amplitude(20), fit)
    assert np.corrcoef(fit.amplitude[lit] / fit.aperture[lit], true_amplitude)[0, 1] > 0.7
    area_m2 = np.sum(fit.aperture**2) * np.diff(fit.pupil_x_m)[0] ** 2
    assert area_m2 == pytest.approx(np.pi / 4, rel=0.05)
    assert fit.flux_e == pytest.approx(bench.photons(20), rel=0.05)
    assert fit.residual_sigma[fit.valid].std() == pytest.approx(0.95, abs=0.1)
    misfits = [np.abs(fit.image - each)[fit.valid].sum() for each in (fit.model, fit.predicted)]
    assert 1.5 * misfits[0] < misfits[1] < 0.4 * fit.flux_e
    row, column = np.unravel_index(fit.image.argmax(), fit.image.shape)
    raw_adu = frame.science[row + fit.origin_px[1], column + fit.origin_px[0]]
    assert fit.image.max() == pytest.approx(2 * (raw_adu - 100.0), abs=3)


def test_the_statistics_add_up_to_the_companion_at_sky_angle_0(bench, fitter):
    frames = map(bench.frame, range(20, 36))
    fits = [fitter.fit(each.science, each.wfs, angle_deg=90) for each in frames]
    statistic, variance = sum(each.statistic for each in fits), sum(each.variance for each in fits)
    snr = statistic / np.sqrt(variance + 1)
    dy, dx = np.array(np.unravel_index(snr.argmax(), snr.shape)) - len(snr) // 2
    assert (dx, dy) == (-6, -10)


def test_a_frame_is_fitted_without_a_sensor():
    bench = Bench(rtspeckle.load_config(NIGHT).model_copy(update={"wfs": None}))
    fitter = fitter_of(bench)
    fit = fitter.fit(bench.frame(20).science)
    twins = fit.phase_rad, -fit.phase_rad[::-1, ::-1]
    errors = sorted(error_rad(bench, 20, fit, twin) for twin in twins)
    assert errors[0] < 0.25 < 0.5 < errors[1]
    assert not fit.rejected
    with pytest.raises(rtspeckle.RtspeckleError, match="cannot be fitted: no star"):
        fitter.fit(np.full((72, 72), 100))


def test_a_poor_fit_is_returned_and_a_wrong_argument_is_named(bench, fitter):
    frame = bench.frame(20)
    assert fitter.fit(frame.science, bench.frame(21).wfs).rejected
    with pytest.raises(rtspeckle.InputError, match="give wfs"):
        fitter.fit(frame.science)
    with pytest.raises(rtspeckle.InputError, match=r"shape \(90, 96\)"):
        fitter.fit(frame.science[:90], frame.wfs)
    with pytest.raises(rtspeckle.InputError, match=r"shape \(8, 112\)"):
        fitter.fit(frame.science, frame.wfs[:8])
    reference = bench.wfs_reference
    with pytest.raises(rtspeckle.InputError, match="no frames"):
        rtspeckle.FrameFitter([], bench.config, wfs=[], wfs_reference=reference)
    dark = [np.full_like(frame.science, 100)]
    with pytest.raises(rtspeckle.RtspeckleError, match="cannot be fitted: no star"):
        rtspeckle.FrameFitter(dark, bench.config, wfs=[frame.wfs], wfs_reference=reference)
