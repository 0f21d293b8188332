"""The [source] section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtspeckle.config.section import Section

Count = Annotated[int, Field(ge=0)]
Length = Annotated[int, Field(ge=1)]
RowOrder = Literal["top-down", "bottom-up"]


class Feed(Section):
    """Where one camera's frames come from. A path alone stands for `files`."""

    kind: str | None = None
    """In a live run, `micromanager`, `genicam`, `milk` or `folder`, if not `source.kind`."""
    files: tuple[Path, ...] = ()
    """The recording's files, folders or patterns; the one folder or pattern to watch; or a milk
    stream's `.im.shm` file."""
    dataset: str | None = None
    """The HDF5 dataset, the .npz array or the FITS extensions' name, where a file has several."""
    channel: Literal["red", "green", "blue", "all"] | Count | None = None
    """The colour to use, by default `green`; or a channel's number, from 0. `all` takes each plane
    as a frame, and a mosaic as monochrome."""
    raw_shape: tuple[Length, Length] | None = None
    """`[rows, columns]` of a headerless file's frames."""
    raw_dtype: str | None = None
    """A headerless file's pixel type, such as `uint16` (little-endian) or `>u2` (big-endian)."""
    raw_offset_bytes: Count = 0
    """Bytes to skip at the start of a headerless file."""
    flip_x: bool = False
    """Reverse each row. The camera's dark, flat, mask and reference are flipped with it."""
    flip_y: bool = False
    """Reverse the order of the rows, likewise."""
    row_order: RowOrder | None = None
    """How the camera's frames are stored. A dark or other file that states the opposite is flipped.
    By default, what the recording's first file states."""
    pier_side: Literal["east", "west"] | None = None
    """The `PIERSIDE` for which `sky.north_angle_deg` holds. Frames from the other side get a sky
    angle of 180 degrees. By default, that of the first file."""
    times: Path | None = None
    """A text file with a row per recorded frame, which replaces the recording's own times."""
    time_column: Length | None = None
    """The column of `times`, counted from 1, that holds Unix seconds or an ISO 8601 date. By
    default, the one that a header names."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of times that are plain numbers, where their file states none."""
    time_scale: Literal["utc", "tai"] | None = None
    """The clock of an xrif archive's times, which it does not state. By default UTC, with a warning
    where the archive shows signs of TAI."""
    counter_column: Length | None = None
    """The column of `times` that holds the frame counter."""
    driver: Path | None = None
    """Micro-Manager's hardware configuration (.cfg), or the GenICam producer (.cti)."""
    adapters: Path | None = None
    """The folder of Micro-Manager's device adapters. By default, that of `driver`."""
    device: str | None = None
    """The camera's Micro-Manager label, its GenICam serial number or id, or its milk stream."""
    exposure_ms: float | None = Field(default=None, gt=0)
    """The exposure time. By default the camera keeps its own."""
    region_px: tuple[Count, Count, Length, Length] | None = None
    """The part of the detector to read, as `[x, y, width, height]`."""
    trigger: str | None = None
    """GenICam: `off`, or a trigger source such as `Line1`. Micro-Manager: a value of the
    camera's trigger property."""
    properties: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """Further camera properties by name, set in this order before exposure, region and trigger."""
    stall_s: float = Field(default=5.0, gt=0)
    """A live camera that sends nothing for this long gives a warning."""
    settle_s: float = Field(default=0.5, ge=0)
    """A watched folder's file is read once it has not changed for this long."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"files": value} if isinstance(value, str | Path | list | tuple) else value

    @field_validator("files", mode="before")
    @classmethod
    def _one_file(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value


class Pairing(Section):
    """How a science frame finds the sensor frame of the same moment."""

    by: Literal["auto", "time", "counter", "order"] = "auto"
    """`auto` takes times where both cameras have them, then counters, then the order."""
    tolerance_s: float | None = Field(default=None, gt=0)
    """The most that a pair's times may differ. By default, half the sensor's frame interval."""
    clock_offset_s: float = 0.0
    """The sensor's time minus the science camera's, for one and the same moment."""
    counter_offset: int = 0
    """The sensor's counter minus `counter_ratio` times the science camera's, for a pair. Frames
    that are paired in order count by their place."""
    counter_ratio: int = Field(default=1, ge=1)
    """Sensor frames per science frame."""
    counter_bits: int | None = Field(default=None, ge=4, le=64)
    """The width of the narrower counter. By default it is found when a counter wraps."""
    keep_unpaired: bool = False
    """Analyse science frames that have no sensor frame too, rather than leave them out."""


class Source(Section):
    """Where the frames come from."""

    kind: str = "simulated"
    """`simulated`, `recording`, `micromanager`, `genicam`, `milk`, `folder`, `publisher`, or a
    plug-in."""
    science: Feed = Feed()
    """The science camera."""
    wfs: Feed | None = None
    """The sensor's camera."""
    pairing: Pairing = Pairing()
    """How the two cameras' frames are paired."""
    angles: Path | None = None
    """A text table, or a FITS or .npy vector, with the sky angle of each recorded science frame."""
    angles_sign: Literal[1, -1] | None = None
    """What the numbers in `angles` are multiplied by: -1 for VIP's and pyKLIP's, and for
    parallactic angles on an image that is not mirrored. By default 1."""
    range: tuple[Count, Count] | tuple[Count] | None = None
    """`[first, end]` or `[first]`: replay science frames first to end - 1, counted from 0."""
    crop_px: int | None = Field(default=None, ge=16)
    """Keep a square of this size around the star. Dark, flat and mask are cropped with it."""
    crop_centre_px: tuple[Count, Count] | None = None
    """`[x, y]` of the crop's centre. By default, the star's place in the first recorded frames."""
    pace: bool = False
    """Replay no faster than the frames were recorded."""
    address: str | None = None
    """Where the `publisher` source listens. By default, a local socket private to the user."""
    wait: bool | None = None
    """Whether a watched folder or a publisher waits for the workers, so that no frame is dropped.
    By default a folder does, and a publisher does not."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Settings for a plug-in."""

    @model_validator(mode="after")
    def _range_holds_frames(self) -> Self:
        if self.range and len(self.range) == 2 and self.range[-1] <= self.range[0]:
            raise ValueError(f"range = {list(self.range)} holds no frame; give [first, end]")
        return self
