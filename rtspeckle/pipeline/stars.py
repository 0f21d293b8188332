"""Whether a run's frames are all of one star."""

import math
from dataclasses import dataclass, field

from rtspeckle.detection.transients import Transient

FLUX_STEP = math.log(1.2)
"""Fluxes whose logarithms differ by less may be one star's."""
_HARMLESS_SHARE = 0.03
"""Of the light. Another star's frames lower every flux ratio by their share."""
_ANNOUNCE = "Announce a new target with `rtspeckle control RUN next`, or replay each with --range."


@dataclass
class Level:
    """The frames since a step in flux. `log_flux` follows their slow changes."""

    frame: int = 0
    factor: float = 1.0
    """Of the step."""
    log_flux: float = math.nan
    photons: float = 0.0


@dataclass
class FluxLevels:
    """Levels that may each be another star. The last is the present one."""

    levels: list[Level] = field(default_factory=lambda: [Level()])

    def step(self, frame: int, size: float, photons: float) -> None:
        """Begin a level at a step in the flux's logarithm. It has `photons` of the last one's."""
        last = self.levels[-1]
        last.photons -= photons
        self.levels.append(Level(frame, math.exp(size), last.log_flux + size, photons))

    def rejoin(self) -> int | None:
        """If the flux is back at an earlier level, join the two, and return the frame it left at.

        Fainter levels in between were clouds, and count as that star's.
        """
        *earlier, present = self.levels
        for place, level in enumerate(earlier):
            if abs(level.log_flux - present.log_flux) < FLUX_STEP:
                between = self.levels[place + 1 :]
                others = [each for each in between[:-1] if each.log_flux > level.log_flux]
                level.photons += sum(each.photons for each in between if each not in others)
                self.levels[place:] = [*others, level]
                return between[0].frame
        return None

    def unite(self) -> None:
        """Take the user's word that all were one star."""
        photons = sum(level.photons for level in self.levels)
        self.levels = [Level(log_flux=self.levels[-1].log_flux, photons=photons)]

    def remark(self) -> str:
        """A sentence on a step that was never undone; empty if there is none."""
        if len(self.levels) == 1:
            return ""
        step = max((each for each in self.levels if each.frame), key=lambda each: each.photons)
        return (
            f"The flux stepped by a factor of {step.factor:.2g} at frame {step.frame}, so the star "
            f"may be another. {_ANNOUNCE} If it is the same, `control RUN relearn` says so."
        )

    def warning(self) -> str:
        """The remark, while the present level has too little of the light for a doubt. A faint
        start, as behind a cloud, needs none."""
        is_main = self.levels[-1].photons >= max(level.photons for level in self.levels)
        return "" if is_main or self.doubt() else self.remark()

    def doubt(self) -> str:
        """The remark, if enough light came from other levels than the main one to matter."""
        photons = [level.photons for level in self.levels]
        return self.remark() if max(photons) < (1 - _HARMLESS_SHARE) * sum(photons) else ""


def transient_warning(transient: Transient | None) -> str:
    """Two stars of equal flux show only in their companions, which come or go."""
    if transient is None:
        return ""
    return (
        f"A source at ({transient.dx_px:+d}, {transient.dy_px:+d}) pixels "
        f"{'appears' if transient.appears else 'vanishes'} after about {transient.frames} used "
        f"frames, so the star may be another. {_ANNOUNCE}"
    )
