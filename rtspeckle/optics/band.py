"""The spectral band, and the quadrature that represents it by a few wavelengths."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtspeckle.frames import Array

LEAK_WIDTH, LEAK_LINES = 0.15, 3
"""A filter's leak is modelled as a flat band of this relative width, with this many wavelengths."""


@dataclass(frozen=True)
class Band:
    """A photon spectrum, sampled finely."""

    wavelengths: Array
    """(samples,), in units of the central wavelength."""
    photons: Array
    """(samples,): the relative number of photons at each wavelength, in any normalisation."""
    leak: float = 0.0
    """The share of all the light that leaks through the filter outside the band."""
    leak_wavelength: float = 1.0
    """The centre of the leak, in the same unit. `shortest` and `width` ignore the leak."""

    @classmethod
    def flat(cls, relative_width: float) -> "Band":
        """A flat spectrum whose full width is `relative_width` times the central wavelength."""
        if relative_width == 0:
            return cls(np.ones(1), np.ones(1))
        nodes, weights = np.polynomial.legendre.leggauss(96)
        return cls(1 + nodes * relative_width / 2, weights / 2)

    @classmethod
    def from_spectrum(cls, wavelengths: Array, density: Array) -> "Band":
        """The band of a tabulated spectrum, which is interpolated linearly.

        Args:
            wavelengths: (points,), ascending, in units of the central wavelength.
            density: (points,), photons per unit wavelength, in any normalisation.
        """
        even = np.linspace(wavelengths[0], wavelengths[-1], 513)
        edges = np.union1d(even, wavelengths)
        centres = (edges[1:] + edges[:-1]) / 2
        return cls(centres, np.interp(centres, wavelengths, density) * np.diff(edges))

    @property
    def shortest(self) -> float:
        return float(self.wavelengths[self.photons > 1e-3 * self.photons.max()].min())

    @property
    def width(self) -> float:
        """The full width, in relative wavenumber, of the flat band of the same variance."""
        wavenumber = 1 / self.wavelengths
        mean = np.average(wavenumber, weights=self.photons)
        return float(np.sqrt(12 * np.average((wavenumber - mean) ** 2, weights=self.photons)))

    def dispersion(self, wavenumber: Array) -> Array:
        """(2, n): how far dispersion moves the light of these wavenumbers, for each of its terms.

        The first is linear in wavelength, and rises by 1 from the blue edge to the red (of the flat
        band of the same variance). The second is its square, less the mean: air's refraction is
        curved. A band without width has no dispersion.
        """
        mean = np.average(self.wavelengths, weights=self.photons)
        width = np.sqrt(12 * np.average((self.wavelengths - mean) ** 2, weights=self.photons))
        redness = (1 / wavenumber - mean) / width if width > 0 else np.zeros_like(wavenumber)
        terms = np.array([redness, (redness**2 - 1 / 12) * (width > 0)])
        if self.leak and width > 0:  # So far out, only air's own law holds: 1 / wavelength^2.
            far = 1 / wavenumber > self.wavelengths.max()
            terms[0, far], terms[1, far] = mean * (1 - (mean * wavenumber[far]) ** 2) / 2 / width, 0
        return terms

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """The nodes and the weights of Gauss's rule for the spectrum. The weights sum to 1.

        The nodes are wavenumbers over the central one, because a speckle's radial streak is sampled
        evenly in them. There are at most `count` nodes, plus `LEAK_LINES` for a leak.
        """
        nodes, weights = self._gauss(count)
        if not self.leak:
            return nodes, weights
        far, shares = Band.flat(LEAK_WIDTH)._gauss(LEAK_LINES)
        weights = np.append((1 - self.leak) * weights, self.leak * shares)
        return np.append(nodes, far / self.leak_wavelength), weights

    def _gauss(self, count: int) -> tuple[Array, Array]:
        """Lanczos' recurrence gives the Jacobi matrix of the spectrum (Golub and Welsch)."""
        wavenumber = 1 / self.wavelengths
        count = min(count, int(np.count_nonzero(self.photons)))
        basis = [np.sqrt(self.photons / self.photons.sum())]
        while len(basis) < count:
            vector = wavenumber * basis[-1]
            for _ in range(2):
                vector -= np.transpose(basis) @ (np.array(basis) @ vector)
            basis.append(vector / np.linalg.norm(vector))
        nodes, vectors = linalg.eigh((np.array(basis) * wavenumber) @ np.transpose(basis))
        return nodes, vectors[0] ** 2
