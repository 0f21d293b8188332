"""Times in the scales, units and zones that files state."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from rtspeckle.errors import InputError
from rtspeckle.sources.survey import stated_times_s
from tests.sources.test_formats import read
from tests.sources.test_recording import configured, numbered, replay
from tests.sources.writers import ser_bytes

CUBE = numbered(range(5))
T0 = 1_700_000_000  # 2023-11-14T22:13:20, or MJD 60262 and 80000 s.
STEPS_S = np.arange(5) / 8
SITE = ["sky.ra_deg=10", "sky.dec_deg=20", "sky.latitude_deg=30", "sky.longitude_deg=40"]


def assert_times(path, expected=T0 + STEPS_S, **settings):
    frames = read(path, **settings)[1]
    np.testing.assert_allclose(frames.times_s, expected, rtol=0, atol=2e-3)
    return frames


def with_table(path, values, name="TIME", unit=None, primary=None, **cards):
    form = "2D" if np.ndim(values) == 2 else "K" if values.dtype.kind == "i" else "D"
    table = fits.BinTableHDU.from_columns([fits.Column(name, form, unit, array=values)])
    table.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(CUBE, fits.Header(primary or {})), table]).writeto(path)
    return path


@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT", "TDB", "TCG", "TCB"])
def test_timesys_is_heeded_as_astropy_does(tmp_path, scale):
    times = getattr(Time(T0 + STEPS_S, format="unix"), scale.lower())
    for key, values in ("DATE-OBS", times.isot), ("MJD-OBS", times.mjd):
        units = [fits.ImageHDU(CUBE[0], fits.Header({key: value})) for value in values]
        primary = fits.PrimaryHDU(header=fits.Header({"TIMESYS": scale}))
        fits.HDUList([primary, *units]).writeto(path := tmp_path / f"{key}.fits")
        assert_times(path)
    assert_times(with_table(tmp_path / "table.fits", times.mjd, "MJD", TIMESYS=scale))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (80000 + STEPS_S, {"MJDREF": 60262}),
        (80000 + STEPS_S, {"primary": {"JDREF": 2460262.5}}),
        (STEPS_S, {"DATEREF": "2023-11-14T22:13:20"}),
        (STEPS_S, {"DATEREF": "2023-11-14", "TIMEOFFS": 80000}),
        (36800 + 69.184 + STEPS_S, {"MJDREFI": 60262, "MJDREFF": 0.5, "TIMESYS": "TT"}),
        (80018 + STEPS_S, {"MJDREF": 60262, "TCTYP1": "GPS", "TIMESYS": "TT"}),
        ((80000 + STEPS_S) / 86400, {"MJDREF": 60262, "unit": "d"}),
        ((80000 + STEPS_S) / 60, {"MJDREF": 60262, "TIMEUNIT": "min"}),
        (60262 + (80000 + STEPS_S) / 86400, {"unit": "d"}),
        (np.int64(1e3 * (80000 + STEPS_S)), {"MJDREF": 60262, "unit": "ms"}),
        (np.column_stack([np.full(5, 80000), STEPS_S]), {"MJDREF": 60262}),
        (T0 - 883612800 + STEPS_S, {"MJDREF": 50814}),  # Large enough to pass for Unix time.
        (T0 + STEPS_S, {"name": "UNIXTIME", "TIMESYS": "TT", "MJDREF": 60262}),
    ],
)
def test_a_tables_reference_and_unit_are_heeded(tmp_path, values, options):
    assert assert_times(with_table(tmp_path / "a.fits", values, **options)).warnings == []


@pytest.mark.parametrize(
    ("options", "cause"), [({"TIMESYS": "LOCAL"}, "LOCAL"), ({"unit": "ticks"}, "ticks")]
)
def test_an_unknown_clock_gives_no_sky_angles(tmp_path, options, cause):
    path = with_table(tmp_path / "a.fits", T0 + STEPS_S, **options)
    assert cause in replay(path)[1].warnings[0]
    with pytest.raises(InputError, match=f"{cause}.*need UTC"):
        replay(path, settings=SITE)


def test_a_cubes_one_date_is_its_start(tmp_path):
    cards = {"DATE-OBS": "2023-11-14T22:13:57.5", "TIMESYS": "TAI"}
    fits.writeto(tmp_path / "a.fits", CUBE, fits.Header(cards))
    fits.writeto(tmp_path / "b.fits", CUBE)
    starts_s = [stated_times_s(configured(tmp_path / f"{name}.fits")) for name in "abc"]
    assert starts_s == [(T0 + 0.5,), (), ()]


def hdf5(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file["data"], file["timestamps"] = CUBE, values
        file["timestamps"].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("values", "attributes", "first_s"),
    [
        (np.int64(T0 + 1e9 * STEPS_S), {"units": "ns"}, 1.7),
        (np.int64(1e6 * STEPS_S), {"Unit": np.bytes_("us")}, 0),
        (1e3 * STEPS_S, {"units": "ms", "start": "2023-11-14T23:13:20+01:00"}, T0),
        (80000 + STEPS_S, {"units": "seconds since 2023-11-14"}, T0),
        (np.int64(1e9 * (T0 + STEPS_S)), {}, T0),
        (np.int64(1e3 * (T0 + STEPS_S)), {}, T0),
        (STEPS_S, {}, 0),
    ],
)
def test_hdf5_times_follow_their_attributes(tmp_path, values, attributes, first_s):
    assert_times(hdf5(tmp_path / "a.h5", values, **attributes), first_s + STEPS_S)


@pytest.mark.parametrize("since_boot_s", [0, 1.7, 1700, 86400, 1.7e6])
def test_hdf5_ticks_without_a_unit_are_not_guessed_at(tmp_path, since_boot_s):
    path = hdf5(tmp_path / "a.h5", np.int64(1e9 * (since_boot_s + STEPS_S)))
    frames = read(path)[1]
    assert frames.times_s is None and "time_unit" in frames.warnings[0]
    assert_times(path, since_boot_s + STEPS_S, time_unit="ns")


@pytest.mark.parametrize("zone_h", [-7, 0, 1, 5.75])
@pytest.mark.parametrize("is_local", [False, True])
def test_a_ser_trailer_becomes_utc(tmp_path, zone_h, is_local):
    start_s = (T0 - 2 + 3600 * zone_h, T0 - 2.001)
    times_s = T0 + STEPS_S + 3600 * zone_h * is_local
    (path := tmp_path / "a.ser").write_bytes(ser_bytes(CUBE, times_s=times_s, start_s=start_s))
    assert bool(assert_times(path).warnings) == bool(is_local and zone_h)


def test_a_ser_file_with_local_time_alone_gives_no_sky_angles(tmp_path):
    data = ser_bytes(CUBE, times_s=T0 + STEPS_S, start_s=[T0], kind=0)
    (path := tmp_path / "a.ser").write_bytes(data)
    with pytest.raises(InputError, match="local time"):
        replay(path, settings=SITE)


def test_a_column_of_angles_in_radians_is_converted(tmp_path):
    path = with_table(tmp_path / "a.fits", STEPS_S, "ROT", "rad")
    angles = [frame.angle_deg for frame in replay(path, settings=["sky.angle_key=ROT"])[0]]
    np.testing.assert_allclose(angles, np.degrees(STEPS_S))
