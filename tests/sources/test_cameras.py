"""Both camera libraries on their software cameras, and the watched folder."""

import io
import itertools
import signal
import sys
import time
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.source import Feed
from rtspeckle.errors import InputError
from rtspeckle.sources.cameras.genicam import CameraClock, GenICamCamera
from rtspeckle.sources.cameras.micromanager import unix_time_s
from rtspeckle.sources.cameras.pixel_formats import MONO_FORMATS
from rtspeckle.sources.live import Exposure, LiveSource
from rtspeckle.sources.registry import open_source

BENCH = {"telescope": {"diameter_m": 2}, "camera": {"wavelength_nm": 600, "pixel_scale_mas": 20}}
SENSOR = {"wfs": {"pixel_scale_mas": 800, "pupil_diameter_px": 20}}
TWO_CAMERAS = """Property,Core,Initialize,0
Device,Main,DemoCamera,DCam
Device,Spots,DemoCamera,DCam
Device,Both,Utilities,Multi Camera
Property,Core,Initialize,1
Property,Both,Physical Camera 1,Main
Property,Both,Physical Camera 2,Spots
Property,Core,Camera,Main
"""


def bench(kind, **source):
    return config_from_dict(
        BENCH | (SENSOR if "wfs" in source else {}) | {"source": {"kind": kind, **source}}
    )


def take(frames, count):
    deadline = time.monotonic() + 60
    in_time = itertools.takewhile(lambda _: time.monotonic() < deadline, frames)
    taken = list(itertools.islice(filter(None, in_time), count))
    assert len(taken) == count
    return taken


def nothing_comes(frames):
    return list(itertools.islice(frames, 2)) == [None, None]


@pytest.fixture
def demo_camera(tmp_path):
    pytest.importorskip("pymmcore")
    adapters = pytest.importorskip("mm_test_adapters").device_adapter_path()
    (tmp_path / "bench.cfg").write_text(TWO_CAMERAS)
    return {"driver": tmp_path / "bench.cfg", "adapters": adapters, "exposure_ms": 5}


@pytest.fixture
def viky():
    pytest.importorskip("harvesters")
    producer = Path(pytest.importorskip("genicam").__file__).with_name("viky.cti")
    if not producer.exists():
        pytest.skip("this build of genicam has no software camera")
    return {"driver": producer, "device": "0", "properties": {"AcquisitionFrameRate": 100.0}}


def test_micromanager_takes_its_settings(demo_camera):
    properties = {"PixelType": "16bit", "Mode": "Noise"}
    science = demo_camera | {"region_px": [8, 4, 96, 64], "properties": properties}
    with open_source(bench("micromanager", science=science)) as source:
        frames = take(source.frames(), 6)
        assert source._cameras["science"]._shared.core.getExposure() == 5
    assert [frame.id for frame in frames] == list(range(6))
    assert source.shape == (64, 96) and frames[0].science.dtype == np.uint16
    assert len({frame.science.tobytes() for frame in frames}) == 6
    assert abs(frames[0].time_s - time.time()) < 120


def test_micromanager_pairs_two_cameras_of_one_configuration(demo_camera):
    camera = demo_camera | {"region_px": [0, 0, 64, 64]}
    config = bench(
        "micromanager", science=camera, wfs=camera | {"device": "Spots"}, pairing={"by": "counter"}
    )
    with open_source(config) as source:
        assert all(frame.wfs.shape == (64, 64) for frame in take(source.frames(), 5))
    assert "no frame counter of 'Main'" in " ".join(source.warnings)


def test_micromanagers_image_number_is_not_the_cameras_counter(demo_camera):
    with open_source(bench("micromanager", science=demo_camera)) as source:
        camera, pixels = source._cameras["science"], np.zeros((4, 4))
        arrivals = [camera._exposure(pixels, {"ImageNumber": number}) for number in "014"]
        own = camera._exposure(pixels, {"ImageNumber": "5", "PVCAM-FrameNr": "9"})
    assert [(each.counter, each.missed) for each in arrivals] == [(None, 0), (None, 0), (None, 2)]
    assert (own.counter, own.bit_depths) == (9, (8,))


@given(st.integers(-48, 56), st.floats(0, 400))
def test_micromanagers_local_time_becomes_utc_in_any_zone(quarter_hours, waited_s):
    time_s = 1_729_990_800.25  # Within the hour that Europe had twice in 2024.
    local = datetime.fromtimestamp(time_s, timezone(timedelta(minutes=15 * quarter_hours)))
    assert unix_time_s(f"{local:%Y-%m-%d %H:%M:%S.%f}", time_s + waited_s) == time_s


def test_a_camera_that_stops_gives_a_warning_and_no_old_frame(demo_camera):
    science = demo_camera | {"region_px": [0, 0, 64, 64], "stall_s": 0.05}
    with open_source(bench("micromanager", science=science)) as source:
        take(frames := source.frames(), 2)
        core = source._cameras["science"]._shared.core
        core.stopSequenceAcquisition()
        take(frames, core.getRemainingImageCount())
        assert nothing_comes(frames)
        assert any("has stalled" in warning for warning in source.warnings)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"device": "Side"}, "Main.*Spots"),
        ({"properties": {"Binnning": 2}}, "it has Binning"),
        ({"properties": {"Binning": 3}}, "one of 1, 2, 4, 8"),
        ({"trigger": "External"}, "trigger properties"),
        ({"device": "Both"}, "single camera.*Main.*Spots"),
        ({"adapters": "nowhere"}, "`adapters`"),
    ],
)
def test_micromanager_names_a_wrong_setting(demo_camera, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_source(bench("micromanager", science=demo_camera | changes)).__enter__()


def test_genicam_frames_outlive_their_buffers(viky):
    handler = signal.getsignal(signal.SIGINT)
    science, wfs = viky | {"region_px": [0, 0, 160, 120]}, viky | {"device": "VikyTL_DEV_blue"}
    with open_source(bench("genicam", science=science, wfs=wfs)) as source:
        assert signal.getsignal(signal.SIGINT) is handler
        first = take(frames := source.frames(), 1)[0]
        kept = first.science.copy()
        later = take(frames, 30)  # More than the driver has buffers.
    np.testing.assert_array_equal(first.science, kept)
    assert first.science.shape == (120, 160) and first.wfs.shape == (400, 400)
    assert any((frame.science != kept).any() for frame in later)
    assert any("paired by counter" in warning for warning in source.warnings)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"device": None}, "VikyTL_DEV_red.*VikyTL_DEV_green"),
        ({"exposure_ms": 2}, "exposure_ms: the camera has no feature 'ExposureTime'"),
        ({"region_px": [0, 0, 8, 8]}, "refuses Width = 8"),
        ({"trigger": "Line1"}, "no feature 'TriggerSource'"),
        ({"properties": {"PixelFormat": "Mono99"}}, "it takes RGBa8, Mono8"),
    ],
)
def test_genicam_names_a_wrong_setting(viky, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_source(bench("genicam", science=viky | changes)).__enter__()


def test_genicam_sets_the_standard_features_that_the_software_camera_lacks():
    values = dict.fromkeys(("ExposureTime", "Width", "Height", "OffsetX", "OffsetY"), 64)
    values |= {"PixelFormat": "Mono8", "ExposureAuto": "Continuous", "TriggerMode": "Off"}
    values |= {"TriggerSource": "Software", "TriggerSelector": "AcquisitionStart"}
    nodes = {name: SimpleNamespace(value=value) for name, value in values.items()}
    camera = GenICamCamera.__new__(GenICamCamera)
    camera._section, camera._nodes, camera._camera = "", SimpleNamespace(**nodes), SimpleNamespace()
    camera._set_up(Feed(exposure_ms=2.5, region_px=(8, 0, 160, 120), trigger="Line1"))
    assert {name: node.value for name, node in nodes.items()} == {
        "ExposureTime": 2500, "ExposureAuto": "Off", "PixelFormat": "Mono8",
        "Width": 160, "Height": 120, "OffsetX": 8, "OffsetY": 0,
        "TriggerSelector": "FrameStart", "TriggerSource": "Line1", "TriggerMode": "On",
    }  # fmt: skip


def packed_row(values, name):
    """By the definitions, a bit at a time."""
    bits, packing = MONO_FORMATS[name].bits, MONO_FORMATS[name].packing
    if packing == "pairs":
        low = bits - 8
        return b"".join(
            bytes([a >> low, a % 2**low + 16 * (b % 2**low), b >> low])
            for a, b in zip(values[::2], values[1::2], strict=True)
        )
    width = bits if packing == "stream" else 8 if bits == 8 else 16
    number = sum(value % 2**width << width * place for place, value in enumerate(values))
    return number.to_bytes(-(-width * len(values) // 8), "little")


@given(st.sampled_from(sorted(MONO_FORMATS)), st.integers(1, 5), st.integers(0, 3))
def test_each_pixel_format_is_unpacked(name, half_width, padding):
    image = np.random.default_rng(padding).integers(2 ** MONO_FORMATS[name].bits, size=(3, 10))
    image = image[:, : 2 * half_width] - 128 * (name == "Mono8s")
    lines = image.tolist() if padding else [image.ravel().tolist()]
    data = b"".join(packed_row(line, name) + b"\xee" * padding for line in lines)
    found = MONO_FORMATS[name].unpack(np.frombuffer(data, np.uint8), image.shape, padding)
    np.testing.assert_array_equal(found, image)


@pytest.mark.parametrize("tick_hz", [None, 0, 125_000_000])
def test_genicam_gives_mono10packed_frames_with_or_without_a_tick_frequency(tick_hz):
    camera = GenICamCamera.__new__(GenICamCamera)
    camera._nodes = SimpleNamespace(GevTimestampTickFrequency=SimpleNamespace(value=tick_hz))
    camera._camera = SimpleNamespace(device=None)
    camera._format, camera._clock = MONO_FORMATS["Mono10Packed"], CameraClock()
    camera._tick_hz = camera._tick_frequency_hz()
    buffer = SimpleNamespace(raw_buffer=b"\xff\x13\x80" * 2, width=2, height=2, timestamp=10**9)
    exposure = camera._copy(buffer)
    assert exposure.pixels.tolist() == [[1023, 513]] * 2 and exposure.bit_depths == (10,)
    assert exposure.is_timed == bool(tick_hz) and abs(exposure.time_s - time.time()) < 60


def test_genicam_explains_incomplete_buffers(viky, monkeypatch):
    from genicam.gentl import Buffer

    calls = itertools.count()
    monkeypatch.setattr(Buffer, "is_complete", lambda buffer: next(calls) not in (1, 2))
    with open_source(bench("genicam", science=viky)) as source:
        take(source.frames(), 3)
    assert "2 frames of [source.science] arrived incomplete" in " ".join(source.warnings)


def test_a_missing_library_names_its_extra(monkeypatch):
    for kind, module in ("genicam", "harvesters.core"), ("micromanager", "pymmcore"):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"rtspeckle\[{kind}\]"):
            open_source(bench(kind, science={"driver": "x"})).__enter__()


def test_a_cameras_clock_is_freed_of_the_delays_of_fetching():
    true_s = 1.7e9 + 0.01 * np.arange(3000)
    delays = np.random.default_rng(6).exponential(0.004, 3000)
    clock = CameraClock()
    found = [
        clock.unix_s((t - 1.7e9) * 0.99995, t + d) for t, d in zip(true_s, delays, strict=True)
    ]
    assert np.abs(found - true_s)[300:].max() < 5e-4


def test_repeats_and_losses_are_counted_and_another_size_is_passed_on():
    class Scripted(LiveSource):
        def open(self, devices):
            pass

        def receive(self):
            self.has_ended = True
            script = [(65534, 4), (65534, 4), (65535, 4), (1, 4), (2, 5), (5, 4)]
            return [(Exposure(np.full((n, 4), c), 1.7e9, counter=c), None) for c, n in script]

    with Scripted(bench("any")) as source:
        assert [frame.science[0, 0] for frame in source.frames()] == [65534, 65535, 1, 2, 5]
    for words in "repeated a frame 1 times", "lost 2 frames":
        assert words in " ".join(source.warnings)


def fits_bytes(labels):
    cube = np.asarray(labels, np.uint16)[:, None, None] * np.ones((1, 60, 48), np.uint16)
    fits.writeto(buffer := io.BytesIO(), cube)
    return buffer.getvalue()


def labels(frames):
    assert all(np.ptp(frame.science) == 0 for frame in frames)
    return [frame.science[0, 0] for frame in frames]


def watch(folder, **settings):
    return open_source(bench("folder", science={"files": folder, "settle_s": 0.02, **settings}))


def test_a_half_written_file_is_waited_for_and_keeps_its_place(tmp_path):
    with watch(tmp_path, stall_s=600) as source:
        frames = source.frames()
        (tmp_path / "f10.fits").write_bytes(fits_bytes([3]))
        for size in (100, 10000):
            (tmp_path / "f2.fits").write_bytes(fits_bytes([1, 2])[:size])
            assert nothing_comes(frames)
        (tmp_path / "f2.fits").write_bytes(fits_bytes([1, 2]))
        assert labels(take(frames, 3)) == [1, 2, 3]
        assert source.warnings == [] and source.can_wait


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
def test_a_file_of_full_size_is_not_read_while_it_is_being_filled(tmp_path):
    data = fits_bytes([7])
    with watch(tmp_path) as source:
        with (tmp_path / "a.fits").open("wb", buffering=0) as file:
            file.write(data[:4000])
            file.truncate(len(data))
            assert nothing_comes(frames := source.frames())
            file.write(data[4000:])
        assert labels(take(frames, 1)) == [7]


def test_a_file_that_grows_or_is_written_anew_repeats_no_frame(tmp_path):
    with watch(tmp_path / "*.fits") as source:
        frames, seen = source.frames(), []
        for content, new in ([1, 2], 2), ([1, 2, 3], 1), ([8], 1):
            (tmp_path / "latest.fits").write_bytes(fits_bytes(content))
            seen += labels(take(frames, new))
        (tmp_path / "latest.fits").touch()
        assert seen == [1, 2, 3, 8] and nothing_comes(frames)


def test_files_that_stay_broken_block_no_others(tmp_path):
    (tmp_path / "a.fits").write_bytes(b"not what its name says")
    (tmp_path / "b.fits").write_bytes(fits_bytes([1, 2])[:10000])
    (tmp_path / "c.fits").write_bytes(fits_bytes([3]))
    with watch(tmp_path, stall_s=0.1) as source:
        assert labels(take(source.frames(), 2)) == [1, 3]
        assert "2 watched files" in " ".join(source.warnings)


def test_a_watched_folder_names_a_dark_of_the_other_row_order(tmp_path):
    (frames := tmp_path / "frames").mkdir()
    for path, order in (frames / "a.fits", "TOP-DOWN"), (tmp_path / "dark.fits", "BOTTOM-UP"):
        fits.writeto(path, np.ones((20, 20), np.uint16), fits.Header({"ROWORDER": order}))
    (frames / "a.png").write_bytes(b"a preview")
    tables = BENCH | {"source": {"kind": "folder", "science": {"files": frames, "settle_s": 0}}}
    with open_source(config_from_dict(tables, tmp_path, ["camera.dark=dark.fits"])) as source:
        take(arrivals := source.frames(), 1)
        assert nothing_comes(arrivals)
    assert len(source.warnings) == 1 and 'row_order = "top-down"' in source.warnings[0]


def test_the_last_pair_does_not_wait_for_a_further_sensor_frame(tmp_path):
    for name, offset_s in ("cam", 0.003), ("wfs", 0.001):
        (tmp_path / f"{name}.fits").write_bytes(fits_bytes(range(20)))
        np.savetxt(tmp_path / f"{name}.times.txt", 1.7e9 + offset_s + 0.01 * np.arange(20))
    science, wfs = ({"files": tmp_path / f"{name}*", "settle_s": 0} for name in ("cam", "wfs"))
    with open_source(bench("folder", science=science, wfs=wfs)) as source:
        frames = take(source.frames(), 20)
    assert labels(frames) == [frame.wfs[0, 0] for frame in frames] == list(range(20))
    assert source.warnings == []


def test_two_folders_are_paired_by_the_numbers_in_the_names(tmp_path):
    for name, lost in ("cam", 2), ("wfs", 5):
        for number in set(range(12)) - {lost}:
            (tmp_path / f"{name}_{number}.fits").write_bytes(fits_bytes([number]))
    science, wfs = ({"files": tmp_path / f"{name}_*", "settle_s": 0} for name in ("cam", "wfs"))
    with open_source(bench("folder", science=science, wfs=wfs)) as source:
        frames = take(source.frames(), 10)
    assert labels(frames) == [f.wfs[0, 0] for f in frames] == [0, 1, 3, 4, 6, 7, 8, 9, 10, 11]
    assert source.unpaired == 1
