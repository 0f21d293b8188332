"""Step 1: check a frame, plant what the user asked for, and read its sensor image."""

from rtspeckle.errors import UnusableFrameError
from rtspeckle.frame.planting import plant
from rtspeckle.frame.records import Prepared
from rtspeckle.frames import Frame
from rtspeckle.instrument.stated import Instrument

RESIZED = "the frame's size changed"


def prepare(instrument: Instrument, frame: Frame, shape: tuple[int, ...]) -> Prepared:
    """Raises UnusableFrameError if the frame has another shape."""
    if frame.science.shape != shape:
        raise UnusableFrameError(RESIZED)
    if instrument.config.detection.inject:
        frame = plant(instrument, frame)
    try:
        return Prepared(frame, instrument.sense(frame))
    except UnusableFrameError as error:
        return Prepared(frame, None, problem=str(error))
