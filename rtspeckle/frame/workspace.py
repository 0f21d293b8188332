"""The work arrays that frames pass through."""

import functools

import numpy as np

from rtspeckle.detection.statistic import Statistic
from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.waves import PlaneWaves
from rtspeckle.retrieval.fit import Fitter
from rtspeckle.retrieval.inner import Inner
from rtspeckle.retrieval.movie import MovieFitter


class Workspace:
    """The FFT plans and buffers for one sampling and band.

    Threads must not share one. No result depends on what it was used for before.
    """

    def __init__(self, sampling: Sampling, band: Band) -> None:
        self.sampling = sampling
        self.optics = ImageModel(sampling, band)
        self.fitter = Fitter(self.optics)
        self.modes = self.fitter.modes
        self.waves = PlaneWaves(sampling.pupil_size)
        self.movie_fitter = functools.lru_cache(2)(functools.partial(MovieFitter, sampling, band))
        """Returns the cached fitter for a number of moments in an exposure."""
        self.inner = functools.lru_cache(2)(functools.partial(Inner, sampling))
        """Returns the cached `Inner` for a smaller sampling."""
        self._statistics: dict[int, Statistic] = {}

    def serves(self, sampling: Sampling, band: Band) -> bool:
        own = self.optics.band
        is_same = own is band or all(map(np.array_equal, vars(own).values(), vars(band).values()))
        return is_same and sampling == self.sampling

    def statistic(self, reach_px: int) -> Statistic:
        if reach_px not in self._statistics:
            self._statistics[reach_px] = Statistic(self.sampling.window_px, reach_px)
        return self._statistics[reach_px]
