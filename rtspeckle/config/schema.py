"""The whole configuration."""

from typing import Any

from rtspeckle.config.analysis import Calibration, Detection, Retrieval
from rtspeckle.config.instrument import Camera, Sensor, Telescope
from rtspeckle.config.run import Run
from rtspeckle.config.section import Section
from rtspeckle.config.simulation import Simulation
from rtspeckle.config.sky import Sky
from rtspeckle.config.source import Source


class Config(Section):
    """All settings of a run, read-only, with an attribute for each section of the file.

    A key is read as `config.camera.wavelength_nm`. Paths are absolute once it is loaded.
    """

    telescope: Telescope
    camera: Camera
    wfs: Sensor | None = None
    sky: Sky = Sky()
    calibration: Calibration = Calibration()
    retrieval: Retrieval = Retrieval()
    detection: Detection = Detection()
    source: Source = Source()
    run: Run = Run()
    simulation: Simulation = Simulation()


def stated_tables(config: Config) -> dict[str, Any]:
    """The settings as JSON has them, without those that are None or a north that was not stated."""
    assumed = set() if config.sky.north_stated else {"north_angle_deg", "north_assumed"}
    return config.model_dump(mode="json", exclude_none=True, exclude={"sky": assumed})
