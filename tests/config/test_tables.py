"""Tables with headers and further columns: angles, times and spectra."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.source import Feed
from rtspeckle.config.typed import read_angles, read_spectrum
from rtspeckle.errors import InputError
from rtspeckle.sources.angle_files import read_sky_angles
from rtspeckle.sources.stamps import read_times

ANGLES = [5.0, 12.0, 20.0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def save(text):
        path.write_text(text, encoding="utf-8")
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "frame,angle\n3,5\n4,12\n5,20\n",
        "angle,frame\n5,3\n12,4\n20,5\n",
        "Night of 3 May\n\nFrame #, Angle (deg)\n1, 5\n2, 12\n3, 20\n",
        "frame,angle\n-,deg\n0,5\n1,12\n2,20\n",
        "# frame,angle\n0,5\n1,12\n2,20\n",
        "# frame, angle\n0.0e+00 5.0e+00\n1.0e+00 1.2e+01\n2.0e+00 2.0e+01\n",
        "#,angle\n0,5\n1,12\n2,20\n",
        ",0\n0,5\n1,12\n2,20\n",
        ",parang\n0,5\n1,12\n2,20\n",
        "frame;angle\n0;5,0\n1;12,0\n2;20,0\n",
        'frame,angle\n0,"5,0"\n1,"12,0"\n2,"20,0"\n',
        "frame\tmjd\tangle [deg]\n7\t60000.1\t5\n9\t60000.2\t12\n10\t60000.3\t20\n",
        "frame angle (deg)\n----- -----\n0 5\n1 12\n2 20\n",
        "| frame | angle |\n|---|---|\n| 0 | 5 |\n| 1 | 12 |\n| 2 | 20 |\n",
        "frame,seeing,angle,note\n0,,5,\n1,0.8,12,cloud\n2,,20,\n",
        "frame,angle\n2,20\n0,5\n1,12\n",
        "file,PA\nf1.fits,5\nf2.fits,12\nf3.fits,20\n",
        "mjd,angle\n60000,5\n60000,12\n60000,20\n",
        "Bild,Winkel\n0,5\n1,12\n2,20\n",
        "0 5\n1 12\n2 20\n",
        "1,5.0\n2,12.0\n3,20.0\n",
        "angle, degrees\n5,0\n12,0\n20,0\n",
        "Sky angles, first night\n5,0\n12,0\n20,0\n",
        "Frame angles\n5,0\n12,0\n20,0\n",
        "Sky angle\n5 checked\n12\n20\n",
    ],
)
def test_the_angles_are_found(saved, text):
    assert read_angles(saved(text)).tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,12\n2,20\n", "line 3: 2,20 is ambiguous"),
        ("frame,angle\n0,5\n1,12,5\n", "line 3: 3 cells"),
        ("frame,angle\n0,5,5\n1,12,5\n", "line 2: 3 cells"),
        ("frame,angle\n0,5\n1\n", "line 3: 1 cells"),
        ("frame,angle\n0,5\n1,\n", "line 3: expected"),
        ("frame,angle\n0,\n1,5\n", "line 2: expected"),
        ("frame,angle\n0,5\n0,7\n", "line 3: frame 0 is given twice"),
        ("frame,angle\n7,5\n0,7\n", "line 3: the frame numbers go back"),
        ("frame,angle_rad\n0,1\n1,2\n", "in degrees"),
        ("frame\n0\n1\n", "only the frames' numbers"),
        ("frame,mjd\n0,60000\n", "name the one with the angles"),
        ("frame,a,b\n0,1,2\n", "name the one with the angles"),
        ("60000.1 5\n60000.2 12\n", "a header can name the columns"),
    ],
)
def test_a_doubtful_table_of_angles_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_angles(saved(text))


@given(
    angles=st.lists(st.integers(-360, 360), min_size=1, max_size=6),
    names=st.permutations(["frame", "angle", "mjd"]),
    width=st.integers(2, 3),
    mark=st.sampled_from([",", ", ", ";", "\t", " "]),
    first=st.integers(0, 5),
)
def test_whole_degrees_keep_their_values_in_any_headed_table(
    saved, angles, names, width, mark, first
):
    names = [name for name in names if width == 3 or name != "mjd"]
    rows = [{"frame": first + n, "angle": angle, "mjd": 60000} for n, angle in enumerate(angles)]
    lines = [names, *([str(row[name]) for name in names] for row in rows)]
    assert read_angles(saved("\n".join(map(mark.join, lines)))).tolist() == angles


def test_vectors_as_vip_and_pyklip_users_keep_them(tmp_path):
    fits.writeto(tmp_path / "vector.fits", np.float32(ANGLES))
    fits.writeto(tmp_path / "column.fits.gz", np.array(ANGLES)[:, None])
    fits.writeto(tmp_path / "rad.fits", np.radians(ANGLES), fits.Header({"BUNIT": "rad"}))
    cube = fits.PrimaryHDU(np.zeros((3, 8, 8)))
    fits.HDUList([cube, fits.ImageHDU(np.array(ANGLES))]).writeto(tmp_path / "after.fits")
    Table({"frame": [0, 1, 2], "PARANG": ANGLES}).write(tmp_path / "table.fits")
    np.save(tmp_path / "vector.npy", ANGLES)
    for path in tmp_path.iterdir():
        angles, doubts = read_sky_angles(path, -1)
        np.testing.assert_allclose(-angles, ANGLES)
        assert doubts == []
    assert "angles_sign" in read_sky_angles(tmp_path / "table.fits", None)[1][0]
    cube.writeto(tmp_path / "cube.fits")
    np.save(tmp_path / "nan.npy", [1, np.nan])
    for name, cause in ("cube.fits", "no vector"), ("nan.npy", "frame 1"), ("gone", "cannot read"):
        with pytest.raises(InputError, match=cause):
            read_sky_angles(tmp_path / name, None)


@pytest.mark.parametrize(
    ("text", "is_doubted"),
    [
        ("-0.52\n0\n0.52\n", True),
        ("angle\n3.1\n4.2\n", True),
        ("angle_deg\n-0.52\n0.52\n", False),
        ("-30\n30\n", False),
        ("40\n41\n", False),
        ("0\n0\n", False),
    ],
)
def test_a_span_that_suggests_radians_is_doubted(saved, text, is_doubted):
    doubts = read_sky_angles(saved(text), None)[1]
    assert ["radians" in doubt for doubt in doubts] == [True] * is_doubted


@pytest.mark.parametrize(
    ("text", "times_s"),
    [
        ("frame,time\n3,5\n4,12\n", [5, 12]),
        ("time,frame\n5,3\n12,4\n", [5, 12]),
        ("frame,time (ms)\n3,5\n4,12\n", [0.005, 0.012]),
        ("frame,time\n-,\n3,5\n4,12\n", [5, 12]),
        ("time_us\n5\n12\n", [5e-6, 12e-6]),
        ("time\n3,5\n4,25\n", [3.5, 4.25]),
        ("n;MJD\n0;60000,5\n1;60001\n", [1677326400, 1677369600]),
        ("mjd_tai\n60000.5\n", [1677326400 - 37]),
        ("frame,date\n0,2023-02-25 13:00:00.5+01:00\n", [1677326400.5]),
        ("0 1677326400000\n1 1677326400010\n2 1677326400020\n", 1677326400 + np.arange(3) / 100),
    ],
)
def test_times_follow_their_header(saved, text, times_s):
    np.testing.assert_allclose(read_times(saved(text), Feed())[0], times_s, rtol=1e-14)


def test_doubtful_times_are_refused(saved):
    for text, cause in (
        ("0,5\n1,12\n2,20\n", "ambiguous"),
        ("n,t,time\n0,1,2\n", "time_column"),
        ("frame\n0\n1\n", "only the frames' numbers"),
        ("frame,date\n0,45335.9\n", "plain numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            read_times(saved(text), Feed())


@pytest.mark.parametrize(
    ("text", "photons"),
    [
        ("index,wavelength,photons\n0,500,3\n1,600,5\n", [3, 5]),
        (",wavelength_nm,flux,flux_err\n0,500,3,1\n1,600,5,1\n", [3, 5]),
        ("wavelength (\u00b5m),transmission\n0.5,3\n0.6,5\n", [3, 5]),
        ("lambda [\u00c5]\tcounts\n5000\t3\n6000\t5\n", [3, 5]),
        ("wavelength;flux (erg/s/cm2/nm)\n500;3\n600;5\n", [1500, 3000]),
        ("wave,fnu\n500,1500\n600,3000\n", [3, 5]),
        ("wavelength,R\n500,3\n600,5\n", [3, 5]),
    ],
)
def test_a_spectrum_follows_its_header(saved, text, photons):
    np.testing.assert_allclose(read_spectrum(saved(text)), [[500, 600], photons])
