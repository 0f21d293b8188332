"""The replay source: ranges, crops, pace, pairs and sky angles."""

import socket
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy.io import fits

from rtspeckle.config.load import config_from_dict
from rtspeckle.config.sky import Sky
from rtspeckle.errors import InputError
from rtspeckle.sources import recording
from rtspeckle.sources.images import read_calibration
from rtspeckle.sources.recording import replay_config
from rtspeckle.sources.registry import open_source
from rtspeckle.sources.sky_angles import SkyAngles
from tests.sources.writers import WRITERS, ser_bytes

BENCH = {"telescope": {"diameter_m": 2}, "camera": {"wavelength_nm": 600, "pixel_scale_mas": 20}}
SENSOR = {"wfs": {"pixel_scale_mas": 800, "pupil_diameter_px": 20}}
T0 = 1.7e9


def numbered(labels):
    return np.asarray(labels, np.uint16)[:, None, None] * np.ones((1, 40, 48), np.uint16)


def configured(science, wfs=None, settings=(), **flags):
    config = config_from_dict(BENCH | (SENSOR if wfs else {}), overrides=settings)
    return replay_config(config, [science], [wfs] if wfs else [], **flags)


def replay(*arguments, start=0, **flags):
    with open_source(configured(*arguments, **flags)) as source:
        return [frame for frame in source.frames(start) if frame], source


def stamped(path, labels, offset_s=0.0):
    path.write_bytes(ser_bytes(numbered(labels), times_s=T0 + offset_s + 0.01 * np.array(labels)))
    return path


@pytest.fixture
def cube(tmp_path):
    fits.writeto(tmp_path / "cube.fits", numbered(range(10)))
    return tmp_path / "cube.fits"


def test_a_range_keeps_each_frames_own_angle_and_can_be_sought(cube, tmp_path):
    np.savetxt(angles := tmp_path / "angles.txt", 1.5 * np.arange(10))
    frames, source = replay(cube, cube, angles=angles, frame_range="3:8", start=2)
    assert source.length == 5
    seen = [(f.id, f.science[0, 0], f.wfs[0, 0], f.angle_deg) for f in frames]
    assert seen == [(2, 5, 5, 7.5), (3, 6, 6, 9.0), (4, 7, 7, 10.5)]


def test_wrong_arguments_are_named(cube, tmp_path):
    np.savetxt(angles := tmp_path / "angles.txt", np.arange(11))
    fits.writeto(short := tmp_path / "short.fits", numbered(range(7)))
    for flags, cause in (
        ({"angles": angles}, "11 angles, but cube.fits has 10 frames"),
        ({"wfs": short}, "cube.fits has 10 frames and short.fits has 7"),
        ({"frame_range": "10:"}, "starts at frame 10"),
        ({"frame_range": "3-5"}, "FIRST:END"),
        ({"pace": True}, "pace is unknown"),
        ({"settings": ["sky.angle_key=ROT"]}, "no number under 'ROT'"),
        ({"settings": ["wfs.pixel_scale_mas=1", "wfs.pupil_diameter_px=9"]}, "give --wfs"),
        ({"crop_px": 32, "settings": ["source.crop_centre_px=[5, 20]"]}, "does not fit"),
    ):
        with pytest.raises(InputError, match=cause):
            replay(cube, **flags)
    assert len(replay(cube, short, ["source.pairing.by=order"])[0]) == 7


def test_recordings_that_lost_different_frames_are_paired_by_time(tmp_path):
    science = stamped(tmp_path / "a.ser", [0, 1, 2, 4, 5, 6, 7, 8])
    sensor = stamped(tmp_path / "b.ser", [0, 2, 3, 4, 5, 6, 7, 8], offset_s=0.002)
    frames, source = replay(science, sensor)
    assert [(f.science[0, 0], f.wfs[0, 0]) for f in frames] == [
        (n, n) for n in (0, 2, 4, 5, 6, 7, 8)
    ]
    assert [f.id for f in frames] == list(range(7))
    assert frames[1].time_s == pytest.approx(T0 + 0.02, abs=1e-6)
    assert source.unpaired == 1 and "1 of 8" in source.warnings[0]


def test_unpaired_frames_can_be_kept_without_a_sensor_frame(tmp_path):
    science = stamped(tmp_path / "a.ser", range(1, 10))
    sensor = stamped(tmp_path / "b.ser", [1, 2, 3, 6, 7, 8])
    frames, source = replay(
        science, sensor, ["source.pairing.keep_unpaired=true"], frame_range="1:"
    )
    assert [(f.id, f.science[0, 0]) for f in frames] == list(enumerate(range(2, 10)))
    assert [f.wfs if f.wfs is None else f.wfs[0, 0] for f in frames] == [
        2,
        3,
        None,
        None,
        6,
        7,
        8,
        None,
    ]
    assert source.unpaired == 0 and "3 of 8" in source.warnings[0]
    fits.writeto(record := tmp_path / "c.fits", numbered([5, 0]), fits.Header({"RTSFORMT": 1}))
    frames = replay(record, record, ["source.pairing.keep_unpaired=true"])[0]
    assert [frame.wfs is None for frame in frames] == [False, True]


@pytest.mark.parametrize(("offset", "sensor_frames"), [(2, 10), (-3, 10), (2, 12), (-1, 9)])
def test_an_offset_shifts_frames_that_are_paired_in_order(cube, tmp_path, offset, sensor_frames):
    fits.writeto(sensor := tmp_path / "wfs.fits", numbered(range(sensor_frames)))
    frames, source = replay(cube, sensor, [f"source.pairing.counter_offset={offset}"])
    expected = [(n, n + offset) for n in range(10) if 0 <= n + offset < sensor_frames]
    assert [(f.science[0, 0], f.wfs[0, 0]) for f in frames] == expected
    assert source.unpaired == 10 - len(expected)


@pytest.mark.parametrize(("offset", "shift"), [(0, 0), (7, 0), (8, 1)])
def test_a_record_is_shifted_only_beyond_its_runs_offset(tmp_path, offset, shift):
    (tmp_path / "config.toml").write_text("[source.pairing]\ncounter_offset = 7\n")
    (tmp_path / "record").mkdir()
    paths = [tmp_path / "record" / f"{name}_000000.fits" for name in ("science", "wfs")]
    for path in paths:
        fits.writeto(path, numbered(range(5)), fits.Header({"RTSFORMT": 1}))
    frames = replay(*paths, [f"source.pairing.counter_offset={offset}"])[0]
    assert {int(f.wfs[0, 0]) - int(f.science[0, 0]) for f in frames} == {shift}


def test_an_offset_in_frames_is_translated_where_times_pair(tmp_path):
    paths = [stamped(tmp_path / name, range(8)) for name in ("a.ser", "b.ser")]
    warning = replay(*paths, ["source.pairing.counter_offset=2"])[1].warnings[0]
    assert float(warning.rpartition("clock_offset_s = ")[2][:-1]) == pytest.approx(0.02, abs=1e-5)


def test_clocks_that_disagree_are_reported_with_their_offset(tmp_path):
    science = stamped(tmp_path / "a.ser", range(8))
    sensor = stamped(tmp_path / "b.ser", range(1, 8), offset_s=3600)
    with pytest.raises(InputError, match=r"\+3600.*clock_offset_s"):
        replay(science, sensor)
    frames, _ = replay(science, sensor, ["source.pairing.clock_offset_s=3600"])
    assert [(f.science[0, 0], f.wfs[0, 0]) for f in frames] == [(n, n) for n in range(1, 8)]


def test_times_come_from_headers_tables_and_text_files(cube, tmp_path):
    times_s = T0 + 0.25 * np.arange(10)
    dates = [datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%d %H:%M:%S.%f") for t in times_s]
    units = [fits.ImageHDU(frame) for frame in numbered(range(10))]
    for unit, date in zip(units, dates, strict=True):
        unit.header["DATE-OBS"] = date.replace(" ", "T")
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "headers.fits")
    table = fits.BinTableHDU.from_columns([fits.Column("MJD", "D", array=times_s / 86400 + 40587)])
    fits.HDUList([fits.PrimaryHDU(numbered(range(10))), table]).writeto(tmp_path / "table.fits")
    (tmp_path / "t.csv").write_text("n,when\n" + "".join(f"{n},{d}\n" for n, d in enumerate(dates)))
    text = [f"source.science.times={tmp_path / 't.csv'}", "source.science.time_column=2"]
    for path, settings in (
        (tmp_path / "headers.fits", []),
        (tmp_path / "table.fits", []),
        (cube, text),
    ):
        found = [frame.time_s for frame in replay(path, settings=settings)[0]]
        np.testing.assert_allclose(found, times_s, rtol=0, atol=1e-5)


def test_a_record_folder_is_read_after_a_kill(tmp_path):
    for name, labels in ("science_000000", range(4)), ("science_000001", range(4, 8)):
        fits.writeto(tmp_path / f"{name}.fits", numbered(labels), fits.Header({"RTSFORMT": 1}))
        rows = "".join(f"{T0 + n} {2 * n}\n" for n in labels)
        (tmp_path / f"{name}.times.txt").write_text(f"# time_s angle_deg\n{rows}17000")
    fits.writeto(tmp_path / "wfs_000000.fits", numbered(range(8)), fits.Header({"RTSFORMT": 1}))
    last = tmp_path / "science_000001.fits"
    last.write_bytes(last.read_bytes()[:-4000])
    with open_source(replay_config(config_from_dict(BENCH | SENSOR), [tmp_path])) as source:
        seen = [(f.science[0, 0], f.wfs[0, 0], f.time_s - T0, f.angle_deg) for f in source.frames()]
    assert seen == [(n, n, n, 2 * n) for n in range(7)]
    fits.writeto(last, numbered([0]), fits.Header({"RTSFORMT": 2}), overwrite=True)
    with pytest.raises(InputError, match="upgrade"):
        replay(last)


def test_pace_follows_the_recorded_times(tmp_path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(recording, "time", clock := Clock())
    with open_source(configured(stamped(tmp_path / "a.ser", [0, 1, 2, 50]), pace=True)) as source:
        moments = [clock.now for frame in source.frames() if frame]
    np.testing.assert_allclose(moments, [0, 0.01, 0.02, 0.5], atol=1e-5)


def test_the_crop_finds_the_star_and_cuts_the_dark_alike(tmp_path):
    y, x = np.indices((90, 120))
    dark = (100 + (120 * y + x) % 7).astype(np.float32)
    dark[5, 5] = 60000
    frame = dark + 900 * np.exp(-((x - 83) ** 2 + (y - 31) ** 2) / 60)
    fits.writeto(tmp_path / "a.fits", np.array([frame] * 3))
    fits.writeto(tmp_path / "dark.fits", dark)
    config = configured(tmp_path / "a.fits", settings=["source.science.flip_y=true"], crop_px=32)
    with open_source(config) as source:
        science = next(source.frames()).science
    assert source.shape == science.shape == (32, 32)
    y, x = np.indices((32, 32))
    star = 900 * np.exp(-((x - 16) ** 2 + (y - 16) ** 2) / 60)
    np.testing.assert_allclose(
        science - read_calibration(tmp_path / "dark.fits", config), star, atol=1e-3
    )
    assert read_calibration(tmp_path / "dark.fits", config, "wfs").shape == (90, 120)


def test_a_damaged_frame_goes_on_blank_with_a_warning(tmp_path):
    cube = np.random.default_rng(5).integers(1, 60000, (9, 40, 48), dtype=np.uint16)
    WRITERS["deflate.tif"](path := tmp_path / "a.tif", cube)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 50] = bytes(50)
    path.write_bytes(data)
    frames, source = replay(path)
    cube[4] = 0
    np.testing.assert_array_equal([frame.science for frame in frames], cube)
    assert "frame 4" in source.warnings[0]


@pytest.mark.parametrize("wide", [np.int32, np.float32, np.float64])
def test_sixteen_bit_values_stay_sixteen_bit_in_a_wider_type(tmp_path, wide):
    cube = numbered([7] * 4).astype(wide)
    cube[:, 9, 9] = 65535, -3, 65536, 70000 if wide is np.int32 else np.nan
    np.save(tmp_path / "a.npy", cube)
    frames = [frame.science for frame in replay(tmp_path / "a.npy")[0]]
    assert [frame.dtype for frame in frames] == [np.uint16, np.int16, wide, wide]
    np.testing.assert_array_equal(frames, cube)


def test_the_fingerprint_sees_one_changed_pixel(cube):
    before = replay(cube)[1].fingerprint()
    assert before == replay(cube)[1].fingerprint()
    with fits.open(cube, "update") as units:
        units[0].data[5, 20, 20] += 1
    assert before != replay(cube)[1].fingerprint()


@pytest.mark.parametrize(
    ("settings", "sign"),
    [
        (["sky.angle_key=rot"], 1),
        (["sky.angle_key=ROT", "sky.mirror=true"], 1),
        (["sky.parallactic_key=ROT"], -1),
        (["sky.parallactic_key=ROT", "sky.mirror=true"], 1),
    ],
)
def test_angles_from_a_header_key(tmp_path, settings, sign):
    for index, value in enumerate([10.5, "12,25", -3]):
        fits.writeto(tmp_path / f"f{index}.fits", numbered([0])[0], fits.Header({"ROT": value}))
    angles = [frame.angle_deg for frame in replay(tmp_path, settings=settings)[0]]
    assert angles == [sign * 10.5, sign * 12.25, sign * -3]


@pytest.mark.parametrize(("latitude", "dec"), [(33.36, 12.56), (-24.6, -16.7), (19.8, 60.0)])
def test_parallactic_angles_follow_the_closed_form_offline(monkeypatch, latitude, dec):
    monkeypatch.setattr(socket, "socket", None)
    sky = Sky(ra_deg=263.7, dec_deg=dec, latitude_deg=latitude, longitude_deg=-116.86)
    times_s = 946728000 + 1800.0 * np.arange(48)  # From J2000, where precession is nil.
    sidereal = 280.46061837 + 360.98564736629 * (times_s - 946728000) / 86400 - 116.86
    hour, phi, delta = np.radians(sidereal - 263.7), np.radians(latitude), np.radians(dec)
    q = np.arctan2(np.sin(hour), np.tan(phi) * np.cos(delta) - np.sin(delta) * np.cos(hour))
    for mirror, sign in (False, -1), (True, 1):
        angles = SkyAngles(sky.model_copy(update={"mirror": mirror}))
        error = np.array([angles.at_time(t) for t in times_s]) - sign * np.degrees(q)
        assert np.abs((error + 180) % 360 - 180).max() < 0.06  # Aberration, near the zenith.


@pytest.mark.parametrize("mirror", [False, True])
def test_a_companion_turns_as_an_alt_azimuth_camera_sees_it(mirror):
    """With the zenith at +y, and azimuth rising along +x as it does to the eye."""
    from astropy import coordinates, time, units
    from astropy.utils import iers

    star = coordinates.SkyCoord(101.29, -16.72, unit="deg")
    companion = star.directional_offset_by(70 * units.deg, 2 * units.arcsec)
    times_s = 1_705_280_000 + 3000.0 * np.arange(8)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = coordinates.AltAz(
            obstime=time.Time(times_s, format="unix"),
            location=coordinates.EarthLocation.from_geodetic(-70.4, -24.6),
        )
        a, b = star.transform_to(frame), companion.transform_to(frame)
    dx = ((b.az - a.az).wrap_at("180d") * np.cos(a.alt)).deg * (-1 if mirror else 1)
    seen = np.degrees(np.arctan2((b.alt - a.alt).deg, dx))
    site = {"latitude_deg": -24.6, "longitude_deg": -70.4}
    angles = SkyAngles(Sky(ra_deg=101.29, dec_deg=-16.72, mirror=mirror, **site))
    predicted = 90 + (-70 if mirror else 70) + np.array([angles.at_time(t) for t in times_s])
    assert np.ptp(np.unwrap(seen, period=360)) > 100
    assert np.abs((predicted - seen + 180) % 360 - 180).max() < 0.02
