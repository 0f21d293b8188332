"""How much depth a run keeps through an instrument that it has to learn."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from rtspeckle.config.load import config_from_dict
from rtspeckle.detection.result import Result
from rtspeckle.frames import Frame
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from tools.recorders.odd_instruments import Oddities, aperture, frames
from tools.studies.report import Report
from tools.studies.scoring import Planted, limit_at, pair
from tools.studies.work import Work

SEED, COMPANION = 31, (8.0, 5.0, 5e-3)
SEPARATIONS = (3, 4, 5, 7, 10)
"""In lambda/D. The loss is the mean over these."""
MOST_LOSS_MAG = 0.2
LONG_FRAMES, MOST_LONG_LOSS = 5000, 1.3
PERFECT = Oddities()
LASER = Oddities(bandwidth_nm=0, phase_plate=True, gaussian_beam=True)


@dataclass(frozen=True)
class Case:
    """An instrument, the words that must name its fault, and the one that it is compared with."""

    odd: Oddities
    cause: str
    frames: int = 128
    twin: Oddities = PERFECT


CASES = {
    "Clips, a drawtube, trefoil": Case(Oddities(clips=True, trefoil_rad=0.6), "The pupil is not"),
    "A gamma of 1.2": Case(Oddities(gamma=1.2), "is not linear"),
    "A lag of 3 %": Case(Oddities(lag=0.03), "image lag"),
    "Pixels 3.6 % oblong": Case(Oddities(stretch=1.036), "more sky along x"),
    "Rows 38 µs apart": Case(Oddities(row_delay_s=38e-6), "rolling shutter"),
    "A leak of 5 %": Case(Oddities(leak=0.05), "outside the stated band"),
    "Fringes of 6 %": Case(Oddities(flat="fringes"), "response varies", 1000),
    "Dust, 20 % deep": Case(Oddities(flat="dust"), "response varies", 1000),
    "A laser's Gaussian beam, a phase plate": Case(LASER, "", 128, replace(LASER, is_stated=True)),
}


def run(odd: Oddities, companions: list[Planted], count: int) -> Result:
    setup = load_setup(config_from_dict(odd.stated()), None)
    if odd.is_stated:
        setup = replace(setup, images=replace(setup.images, pupil=aperture(odd) ** 2))
    accumulation = Accumulation(setup)
    images = itertools.islice(frames(odd, companions, SEED), count)
    for _ in accumulate(
        Processor(setup), accumulation, itertools.starmap(Frame, enumerate(images))
    ):
        pass
    result = accumulation.result()
    assert result is not None, accumulation.warnings()
    return replace(result, example=None)


def study(work: Work, report: Report) -> None:
    perfect, long_count = Oddities(bandwidth_nm=0), work.size(LONG_FRAMES, 32)
    long_runs = [
        work.start(run, odd, [], long_count)
        for odd in (replace(perfect, clips=True, flat="pixels"), perfect)
    ]
    started = {
        name: [
            work.start(run, odd, [COMPANION], work.size(c.frames, 32)) for odd in (c.odd, c.twin)
        ]
        for name, c in CASES.items()
    }
    rows = []
    for name, case in CASES.items():
        result, twin = (each.result() for each in started[name])
        planted = (COMPANION[0] / case.odd.stretch, *COMPANION[1:])
        matches, others = pair(result, [planted])
        loss_mag = 2.5 * np.log10(_limit_ratio(result, twin))
        is_named = any(case.cause in each for each in result.warnings)
        flux = f"{matches[0].flux_share:.2f}" if matches else "Missed"
        named = ("Yes" if is_named else "No") if case.cause else "-"
        rows.append([name, case.frames, f"{loss_mag:z.2f}", flux, named])
        report.check(f"{name}, loss in mag", loss_mag, -MOST_LOSS_MAG, MOST_LOSS_MAG)
        report.check(f"{name}, right candidates", sum(each.is_right for each in matches), 1, 1)
        report.check(f"{name}, false candidates", len(others), 0, 0)
        if case.cause:
            report.check(f"{name}, named", is_named, 1, 1)
    report.table(["Unstated", "Frames", "Loss, mag", "Flux / truth", "Named"], rows)
    result, twin = (each.result() for each in long_runs)
    ratio = _limit_ratio(result, twin)
    report.check("The long run, limit over its twin's", ratio, 1 / MOST_LONG_LOSS, MOST_LONG_LOSS)
    report.check("The long run, candidates", len(result.candidates), 0, 0)
    report.say(
        f"With clips and pixels whose gain varies by 1 %, {long_count:,} empty frames list "
        f"{len(result.candidates) or 'nothing'}, and their limit is {ratio:.2f} times that of a "
        "perfect instrument."
    )


def _limit_ratio(result: Result, twin: Result) -> float:
    ratios = [limit_at(result, each) / limit_at(twin, each) for each in SEPARATIONS]
    return float(np.exp(np.mean(np.log(ratios))))
