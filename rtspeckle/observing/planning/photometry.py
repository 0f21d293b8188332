"""From a V magnitude to detected photons."""

import numpy as np

from rtspeckle.config.instrument import Telescope

V_NM, V_PHOTONS = 545.0, 1.0e8
"""The V band's wavelength, and the photons a second, m^2 and nm of V = 0 above the air."""
STAR_K = 5800.0
"""The star is a black body like the Sun."""
_HC_OVER_K = 1.4388e7
"""In nm K."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def area_m2(telescope: Telescope) -> float:
    """Of the ring, less its vanes."""
    diameter_m, hole = telescope.diameter_m, telescope.obscuration
    vanes = telescope.spiders * telescope.spider_width_m * diameter_m * (1 - hole) / 2
    return max(np.pi / 4 * diameter_m**2 * (1 - hole**2) - vanes, 0.0)


def photon_rate(magnitude: float, wavelength_nm: float, bandwidth_nm: float) -> float:
    """The photons a second and m^2 that a star of this V sends in a band, above the air."""
    nm = np.append(wavelength_nm + _NODES * bandwidth_nm / 2, V_NM)
    spectrum = nm**-4 / np.expm1(_HC_OVER_K / (nm * STAR_K))
    colour = float(_WEIGHTS @ spectrum[:-1] / 2 / spectrum[-1])
    return V_PHOTONS * 10 ** (-0.4 * magnitude) * colour * bandwidth_nm
