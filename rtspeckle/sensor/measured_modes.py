"""Reconstruction with a measured design matrix, for the wavefronts that it covers."""

import numpy as np
from scipy import linalg

from rtspeckle.errors import InputError
from rtspeckle.frames import Array
from rtspeckle.sensor.geometry import Geometry, interpolation
from rtspeckle.sensor.reconstruction import Reconstructor, banded_cholesky

_LEAST_AGREEMENT = 0.7
"""The correlation of the measured and geometric responses. A sensor turned 45 degrees has less."""


class MeasuredModes:
    """Explains what it can of the slopes by the measured wavefronts, under the Kolmogorov prior."""

    def __init__(
        self, wavefronts_rad: Array, shifts_px: Array, geometry: Geometry, model: Reconstructor
    ) -> None:
        """`wavefronts_rad` (k, m, m) span the pupil and move spots by `shifts_px` (k, n, 2)."""
        modes = _on_grid(wavefronts_rad, geometry, model)
        geometric = (geometry.response @ modes.T).T
        measured = (shifts_px @ geometry.to_camera).reshape(len(modes), -1)
        known = np.isfinite(measured)
        weights = np.repeat(model.weights(0.0, np.array([], int)), 2)
        ours, theirs = ((matrix * np.sqrt(weights))[known] for matrix in (geometric, measured))
        agreement = ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-300)
        if agreement < _LEAST_AGREEMENT:
            raise InputError(
                f"the shifts of wfs.design_matrix do not follow its wavefronts (correlation "
                f"{agreement:.2f}); check wfs.rotation_deg, wfs.mirror and the wavefronts' sign"
            )
        self.slope_per_px = float(ours @ ours / (ours @ theirs))
        """The measured gain: the slope, in radians per pitch, that moves a spot by one pixel."""
        response = np.where(known, measured * self.slope_per_px, geometric)
        normal = (response * weights) @ response.T + modes @ (model.precision @ modes.T)
        estimator = linalg.pinvh(normal, rtol=1e-9) @ (response * weights)
        self._estimator, self._response, self._modes = (
            np.ascontiguousarray(matrix, np.float32) for matrix in (estimator, response, modes)
        )
        self._size = geometry.size

    def split(self, slopes: Array) -> tuple[Array, Array]:
        """The phase (size, size) in the measured modes, and the slopes (n, 2) that it leaves."""
        amounts = self._estimator @ slopes.ravel().astype(np.float32)
        phase = (amounts @ self._modes).reshape(self._size, self._size)
        return phase, slopes - (amounts @ self._response).reshape(-1, 2)


def _on_grid(wavefronts: Array, geometry: Geometry, model: Reconstructor) -> Array:
    """(k, size^2) the wavefronts without piston, continued smoothly beyond the pupil."""
    side = wavefronts.shape[-1]
    axis = ((np.arange(side) + 0.5) / side * 2 - 1) * geometry.radius
    x, y = np.meshgrid(axis, axis)
    known = np.isfinite(wavefronts).all(0) & (np.hypot(x, y) <= geometry.radius)
    if known.mean() < 0.1:
        raise InputError("the wavefronts of wfs.design_matrix are NaN over most of the pupil")
    sampling = interpolation(np.c_[x[known], y[known]], geometry.size)
    trust = 1e3 * geometry.size**2 / side**2
    factor = banded_cholesky(trust * sampling.T @ sampling + model.precision)
    modes = linalg.cho_solve_banded((factor, True), trust * sampling.T @ wavefronts[:, known].T).T
    return modes - (modes @ model.piston)[:, None]
