import dataclasses
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from rtspeckle.detection.result import SkyState
from rtspeckle.errors import InputError
from rtspeckle.results.report import write_report
from tests.monitor import samples
from tests.report import folders

PLOTS = {"snr-map", "contrast", "growth", "empty-sky", "frame", "spots", "conditions", "limit"}
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    @property
    def plots(self):
        return {attrs["id"] for tag, attrs in self.tags if tag == "figure"}


@pytest.fixture(scope="module")
def report(small_config, tmp_path_factory):
    """A run with two candidates, whose target, recording and reason have awkward names."""
    config = small_config(
        f"sky.target={json.dumps(samples.AWKWARD, ensure_ascii=False)}",
        'source.science.files=["<img src=x> é.fits"]',
    )
    result = folders.result(samples.candidate(), samples.candidate(-20, -15, 7.1))
    folder = tmp_path_factory.mktemp("report") / "run"
    return write_report(folders.write(folder, config, result, reason=samples.AWKWARD))


def test_the_page_holds_the_findings_and_needs_no_other_file(report):
    page = Page(report)
    for fact in ("2 candidates, the strongest at S/N 12.4", "400 of 412", "+12.00, +7.00"):
        assert fact in page.text
    assert "diameter_m = 1.0" in page.text
    assert f"numpy {np.__version__}" in page.text
    assert page.plots == PLOTS == {png.stem for png in (report.parent / "plots").iterdir()}
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith("data:image/png;") for link in links)


def test_awkward_names_stay_text_in_the_page_and_the_fits_header(report):
    page = Page(report)
    assert page.text.count(samples.AWKWARD_SHOWN) == 4  # Title, heading, warning and reason.
    assert "<img src=x> é.fits" in page.text
    assert sum(tag == "img" for tag, _ in page.tags) == len(PLOTS)
    assert "\x1b" not in page.text
    assert fits.getval(report.parent / "result.fits", "OBJECT").startswith("<b>beta Pic</b> [red]e")


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_chromium_shows_every_plot_and_nothing_overflows_a_phone(report, tmp_path):
    shutil.copy(report, tmp_path)  # Away from its plots.
    (tmp_path / "probe.html").write_text(
        """<meta charset="utf-8"><script>
        function probe(frame) {
            const page = frame.contentDocument;
            document.body.textContent = encodeURIComponent(JSON.stringify({
                heading: page.querySelector("h1").innerText,
                images: [...page.images].map(image => image.naturalWidth && image.width),
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            }));
        }</script><body><iframe src="report.html" width="400" onload="probe(this)"></iframe>"""
    )
    command = [
        *(CHROMIUM, "--headless", "--disable-gpu", "--no-first-run", "--disable-quic"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *(f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"),
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(unquote(re.search("<body>(.*)</body>", dom)[1]))
    assert seen["heading"] == samples.AWKWARD_SHOWN
    assert len(seen["images"]) == len(PLOTS)
    assert all(250 < width < 400 for width in seen["images"])
    assert seen["overflow"] == 0


def test_a_run_that_mostly_failed_has_a_grey_map_and_no_claims(small_config, tmp_path):
    result = folders.result(samples.candidate())
    result = dataclasses.replace(result, example=None, doubt="Few frames fit.")
    folder = folders.write(tmp_path / "run", small_config(), result, used=30, rejected=370)
    page = Page(write_report(folder))
    assert "Do not trust this result. Few frames fit." in page.text
    assert "12.4" not in page.text
    assert "limit at" not in page.text
    assert page.plots == {"snr-map", "empty-sky", "conditions"}
    picture = imread(folder / "plots" / "snr-map.png")[..., :3]
    assert np.ptp(picture[len(picture) // 2 - 60 :], axis=-1).max() < 0.15  # Below the banner.


@pytest.mark.parametrize(
    ("rejected", "state", "said"),
    [
        (5, "failed", "No result: 5 frames rejected, none used."),
        (0, "running", "The run had not finished."),
    ],
)
def test_a_run_without_a_result_says_so_and_has_no_map(
    rejected, state, said, small_config, tmp_path
):
    folder = folders.write(tmp_path / "run", small_config(), None, 0, rejected, state=state)
    (tmp_path / "page-plots").mkdir()
    (tmp_path / "page-plots" / "snr-map.png").touch()
    page = Page(write_report(folder, tmp_path / "page.html"))
    assert said in page.text
    assert "snr-map" not in page.plots
    assert not (tmp_path / "page-plots" / "snr-map.png").exists()


def test_the_page_gives_magnitudes_the_air_and_the_events_and_marks_what_is_made_up(
    small_config, tmp_path
):
    result = dataclasses.replace(
        folders.result(samples.candidate(injected=True)),
        sky=SkyState(0.11, 0.0, 12.0, 70.0),
        observed_s=(1.7e9, 1.7e9 + 60),
        locked_share=0.004,
        bootstrap_gain=1.27,
    )
    config = small_config("detection.inject=[[12, 7, 1.5e-4]]", "camera.bandwidth_nm=40")
    folder = folders.write(tmp_path / "run", config, result, reason="see `<b>calibrate`")
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["locked_share"], summary["bootstrap_gain"]) == (0.004, 1.27)
    event = {"frame": 1200, "time_s": 1.7e9, "kind": "cloud", "text": "<i>A cloud came."}
    summary |= {"events": [event], "star": {"x_px": 40.25, "y_px": 51}, "saturated_share": 0.02}
    (folder / "summary.json").write_text(json.dumps(summary))
    page = Page(write_report(folder))
    for fact in (
        "Simulated frames. With 1 injected companion. One candidate (injected)",
        *("2023.8698", "9.55 ± 0.09", "600/40 nm", "North was not stated", "locked0.4 %"),
        "position angle 300° from the detector's +y.",
        "the limit would be 1.27 times as high",
        *("index0.11", "exposurenot seen", "12 mas towards 70°"),
        *("1,20022:13:20<i>A cloud came.", "(40.2, 51.0) px", "frames2 %", "see <b>calibrate"),
    ):
        assert fact in page.text
    assert "`" not in page.text
    assert (folder / "plots" / "limit.pdf").read_bytes().startswith(b"%PDF")


def test_bad_places_are_refused(report, tmp_path):
    with pytest.raises(InputError, match="is not a run folder"):
        write_report(tmp_path / "absent")
    with pytest.raises(InputError, match=r"must end in \.html"):
        write_report(report.parent, report.parent / "result.fits")
    with pytest.raises(InputError, match="does not exist"):
        write_report(report.parent, tmp_path / "absent" / "page.html")
