"""A band of wavelengths, and the few that stand for it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtspeckle.frames import Array


@dataclass(frozen=True)
class Band:
    """A photon spectrum as many lines, with wavelengths in units of the central one."""

    wavelengths: Array
    photons: Array

    @classmethod
    def flat(cls, relative_width: float) -> "Band":
        if relative_width == 0:
            return cls(np.ones(1), np.ones(1))
        nodes, weights = np.polynomial.legendre.leggauss(96)
        return cls(1 + nodes * relative_width / 2, weights / 2)

    @classmethod
    def from_spectrum(cls, wavelengths: Array, density: Array) -> "Band":
        """From photons per unit wavelength, linear between ascending wavelengths."""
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
        return np.array([redness, (redness**2 - 1 / 12) * (width > 0)])

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """Gauss nodes in relative wavenumber, in which speckles move evenly, and their weights.

        Lanczos' recurrence gives the Jacobi matrix of the spectrum (Golub and Welsch).
        """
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
