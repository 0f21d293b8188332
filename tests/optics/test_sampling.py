from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.optics.band import Band
from rtspeckle.optics.sampling import choose_sampling


@given(
    st.floats(0.6, 12), st.floats(1, 40), st.floats(4, 9), st.integers(10, 600), st.floats(0, 0.35)
)
def test_the_grids_hold_the_pupil_and_do_not_alias(resolution_px, d_over_r0, decades, reach, width):
    band = Band.flat(round(width, 2))
    sampling = choose_sampling(resolution_px, d_over_r0, 10**decades, 40, reach, band)
    assert sampling.window_px % 2 == sampling.pupil_size % 2 == 0
    assert sampling.window_px <= 2 * reach + 12
    assert 1.03 * sampling.period_px / resolution_px + 2 < sampling.pupil_size
    assert sampling.period_px * band.shortest > 1.15 * sampling.window_px
    assert resolution_px * band.shortest * sampling.oversampling > 2.4


def test_worse_seeing_more_light_and_wider_bands_take_more():
    def choose(d_over_r0=10, flux=1e6, width=0.1):
        return choose_sampling(3.2, d_over_r0, flux, 40, 500, Band.flat(width))

    assert choose(d_over_r0=25).pupil_size > choose().pupil_size
    assert choose(flux=1e8).wavelengths > choose().wavelengths
    assert choose(width=0.3).wavelengths > choose().wavelengths > choose(width=0).wavelengths == 1
