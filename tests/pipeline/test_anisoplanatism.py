"""The loss to a companion's own path through the air, against the independent recorder's optics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from rtspeckle.instrument.learned import SkyModel
from rtspeckle.pipeline.anisoplanatism import Anisoplanatism, corrected
from tests.pipeline.runs import COMPANION, analyse
from tools.recorders import record_night

SKY = SkyModel(scintillation_share=0.22, fresnel_m=0.093)
"""What runs learn from the recorder's night."""


@pytest.fixture(scope="module")
def run():
    accumulation, _ = analyse(COMPANION, frames=16)
    learned = accumulation.state.learned
    conditions = replace(learned.conditions, r0_m=0.1)
    air = Anisoplanatism()
    air.add(replace(learned, sky=SKY, conditions=conditions), 600, 1e6)
    return accumulation.result(), air, learned


def test_the_loss_is_that_of_speckles_seen_through_shifted_layers(run):
    night = replace(record_night.SCENARIOS["small"], bandwidth_nm=0, dispersion_mas=0)
    air = record_night.Atmosphere(night, np.random.default_rng(2))
    aperture, camera = record_night.make_aperture(night), record_night.ScienceCamera(night, air.x_m)
    separations_mas, sums = np.array([0, 660, 1200, 2000]), np.zeros(4)
    for frame in range(60):
        air.advance(frame + 1.0)
        ways = separations_mas * record_night.MAS * np.exp(1j * frame)
        fields = (aperture * air.field(*air.screens(0, way), 600) for way in ways)
        images = np.array([camera.intensity(field, 600, 0j) for field in fields])
        sharp = images - ndimage.gaussian_filter(images, (0, 4, 4))
        sharp /= np.sqrt(ndimage.gaussian_filter(images[0], 9) + 1e-5)
        sharp /= np.linalg.norm(sharp, axis=(1, 2), keepdims=True)
        sums += np.sum(sharp * sharp[0], axis=(1, 2))
    assert run[1].loss(separations_mas) == pytest.approx(-np.log(sums / sums[0]), rel=0.4)


def test_fluxes_and_limits_rise_alike_but_not_for_an_injection_or_an_equal_pair(run):
    result, air, _ = run
    (found,) = result.candidates
    others = replace(found, injected=True), replace(found, flux_ratio=0.5)
    after = corrected(replace(result, candidates=(found, *others)), air)
    at = len(result.snr) // 2 + round(found.dy_px), len(result.snr) // 2 + round(found.dx_px)
    factor = after.limit[at] / result.limit[at]
    assert 1.03 < factor < 1.12
    ratios = [each.flux_ratio for each in after.candidates]
    assert ratios == pytest.approx([factor * found.flux_ratio, found.flux_ratio, 0.5], rel=0.01)
    assert np.all(np.diff(after.contrast.limit / result.contrast.limit) > 0)
    assert after.snr is result.snr
    assert [each.uncorrected_flux_ratio for each in after.candidates[:2]] == [
        found.flux_ratio,
        None,
    ]


def test_each_epoch_counts_by_its_light_in_whichever_order_runs_are_merged(run):
    _, air, still = run
    first, second = replace(air), Anisoplanatism()
    second.add(still, 600, 3e6)
    first.merge(replace(second))
    second.merge(air)
    assert first == second
    assert first.loss(700) == pytest.approx(air.loss(700) / 4)


def test_the_correction_can_be_switched_off():
    planted = "simulation.companions=[[12, 8, 6e-3]]"
    on, off = (
        analyse(planted, f"detection.anisoplanatism={switch}", base="small-night", frames=16)[0]
        .result()
        .candidates[0]
        for switch in ("true", "false")
    )
    assert off.uncorrected_flux_ratio is None
    assert off.flux_ratio == on.uncorrected_flux_ratio < on.flux_ratio / 1.03
