"""The wavelengths that stand for the camera's band."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rtspeckle.config.instrument import Camera
from rtspeckle.config.typed import read_spectrum
from rtspeckle.errors import InputError
from rtspeckle.frames import Array

SPECTRUM_SAMPLES = 4000


def photon_spectrum(camera: Camera) -> tuple[Array, Array]:
    """Closely spaced wavelengths in nm, rising, and the share of the photons at each."""
    low_nm = camera.wavelength_nm - camera.bandwidth_nm / 2
    high_nm = camera.wavelength_nm + camera.bandwidth_nm / 2
    if camera.spectrum is None:
        if not camera.bandwidth_nm:
            return np.array([camera.wavelength_nm]), np.ones(1)
        table_nm, table = np.array([low_nm, high_nm]), np.ones(2)
    else:
        table_nm, table = read_spectrum(camera.spectrum)
        if not camera.bandwidth_nm:
            low_nm, high_nm = table_nm.min(), table_nm.max()
    steps = (np.arange(SPECTRUM_SAMPLES) + 0.5) / SPECTRUM_SAMPLES
    wavelength_nm = low_nm + (high_nm - low_nm) * steps
    photons = np.interp(wavelength_nm, table_nm, table, left=0, right=0)
    lit = photons > 0
    if not lit.any():
        raise InputError(f"{camera.spectrum} has no photons from {low_nm:g} to {high_nm:g} nm")
    return wavelength_nm[lit], photons[lit] / photons[lit].sum()


def gauss_rule(wavelength_nm: Array, share: Array, count: int) -> tuple[Array, Array]:
    """At most `count` wavelengths and shares that integrate polynomials as the spectrum does.

    This is Gauss's rule with the spectrum as its weight, from the Lanczos recurrence. A flat band
    gives the Gauss-Legendre rule, and a jagged one needs no more wavelengths than that.
    """
    count = min(count, wavelength_nm.size)
    basis = np.zeros((count, wavelength_nm.size))
    basis[0] = np.sqrt(share)
    for row in range(1, count):
        vector = wavelength_nm * basis[row - 1]
        for _ in range(2):  # once leaves rounding errors that grow from row to row
            vector -= basis.T @ (basis @ vector)
        basis[row] = vector / np.linalg.norm(vector)
    jacobi = (basis * wavelength_nm) @ basis.T
    nodes, vectors = eigh_tridiagonal(np.diag(jacobi), np.diag(jacobi, 1))
    return nodes, vectors[0] ** 2
