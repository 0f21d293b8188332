import numpy as np
import pytest
from astropy.io import fits

from tests.observing.runs import on_detector, replayed, simulated


@pytest.fixture(scope="session")
def make_run(tmp_path_factory):
    """A run on a pair of 0.7 arcsec at 131 degrees, for a camera whose north lies as given."""

    def make(seed, north_deg, *settings, mirror=False, ratio=0.04, scale_mas=80.0, **cards):
        folder = tmp_path_factory.mktemp("run")
        place = on_detector(0.7, 131, north_deg, mirror, scale_mas)
        frames = np.array(simulated([(place, ratio)], seed))
        fits.writeto(folder / "cube.fits", frames, fits.Header(cards))
        return replayed(folder / "cube.fits", folder / f"seed{seed}", *settings)

    return make


@pytest.fixture(scope="session")
def plain_run(make_run):
    """North lies at 20 degrees and a pixel spans 82 mas, but the run knows neither."""
    return make_run(1, 20, scale_mas=82.0, SIMULATD=True, **{"DATE-OBS": "2026-03-01T21:00:00"})
