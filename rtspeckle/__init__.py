"""Real-time detection of faint companions in speckle frames.

The names in `__all__` are the public interface. The submodules may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rtspeckle.config.caches import provide_caches

if TYPE_CHECKING:
    from rtspeckle.api import analyse
    from rtspeckle.config.load import load_config
    from rtspeckle.config.schema import Config
    from rtspeckle.detection.result import Candidate, Result, Wavefront
    from rtspeckle.errors import InputError, RtspeckleError
    from rtspeckle.frames import Frame
    from rtspeckle.pipeline.single import FrameFit, FrameFitter
    from rtspeckle.results.export import load_result
    from rtspeckle.sensor.design_matrix import measure_design_matrix, save_design_matrix
    from rtspeckle.sources.base import FrameSource
    from rtspeckle.stream.publishing.publisher import Publisher
    from rtspeckle.stream.subscriber import Subscriber

provide_caches()  # Before any kernel is defined.

__all__ = [
    "Candidate",
    "Config",
    "Frame",
    "FrameFit",
    "FrameFitter",
    "FrameSource",
    "InputError",
    "Publisher",
    "Result",
    "RtspeckleError",
    "Subscriber",
    "Wavefront",
    "analyse",
    "load_config",
    "load_result",
    "measure_design_matrix",
    "save_design_matrix",
]

# Each is imported at its first use, so that the command line starts quickly.
_MODULES = {
    "Candidate": "detection.result",
    "Config": "config.schema",
    "Frame": "frames",
    "FrameFit": "pipeline.single",
    "FrameFitter": "pipeline.single",
    "FrameSource": "sources.base",
    "InputError": "errors",
    "Publisher": "stream.publishing.publisher",
    "Result": "detection.result",
    "RtspeckleError": "errors",
    "Subscriber": "stream.subscriber",
    "Wavefront": "detection.result",
    "analyse": "api",
    "load_config": "config.load",
    "load_result": "results.export",
    "measure_design_matrix": "sensor.design_matrix",
    "save_design_matrix": "sensor.design_matrix",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
