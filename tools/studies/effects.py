"""One short run for each way in which a bench can depart from the ideal."""

from pathlib import Path

import numpy as np

from tools.studies.report import Report, counted
from tools.studies.runs import Scene, start_run
from tools.studies.scoring import Planted, pair
from tools.studies.work import Work

FRAMES = 40
COMPANION: Planted = (11.3, -7.6, 5e-4)
MIN_SNR = 8.0
MIN_USED = 0.9
"""Of the frames that are neither blank nor clouded."""


def scenes(folder: Path) -> dict[str, Scene]:
    """Writes the files that some of them name into `folder`."""
    plain = Scene("paper").simulating(companions=[COMPANION])
    stated = {"obscuration": 0.25, "spiders": 4, "spider_width_m": 0.03, "spider_angle_deg": 20}
    vaned = plain.changed({f"telescope.{key}": value for key, value in stated.items()})
    pupil, spectrum = _write_pupil(folder), _write_spectrum(folder)
    band = plain.changed({"camera.bandwidth_nm": 60})
    digital = plain.changed({"camera.offset_adu": 100})

    def rescaled(resolution_px: float, side_px: int) -> Scene:
        dx, dy, ratio = COMPANION
        companion = (dx * resolution_px / 3, dy * resolution_px / 3, ratio)
        scene = plain.simulating(shape_px=[side_px, side_px], companions=[companion])
        return scene.changed({"camera.pixel_scale_mas": 61.8795 / resolution_px})

    return {
        "None": plain,
        "Obscuration 0.32, stated 0.25": vaned.simulating(obscuration=0.32),
        "Vanes turned by 5 degrees": vaned.simulating(spider_angle_deg=25),
        "Vanes 5 cm wide, stated 3": vaned.simulating(spider_width_m=0.05),
        "Illumination sloped by 20 %, rim at 0.7": plain.simulating(
            illumination_slope=[0.2, -0.1], illumination_rim=0.7
        ),
        "Pupil image: three vanes, hole off centre": plain.changed({"telescope.pupil": pupil}),
        "Star off by (9.4, -6.2) px, 0.7 rad static": plain.simulating(
            star_offset_px=[9.4, -6.2], static_phase_rad=0.7
        ),
        "Pixel scale 3 % wrong, 0.4 px of blur": plain.simulating(scale_error=0.03, blur_px=0.4),
        "10 % band, red spectrum stated": band.changed({"camera.spectrum": spectrum}),
        "10 % band, red spectrum not stated": Scene(
            band.base, band.settings, {"camera.spectrum": spectrum}
        ),
        "Sensor gain 10 % wrong": plain.simulating(wfs_gain_error=0.1),
        "Sensor turned by 3 degrees": plain.simulating(wfs_rotation_error_deg=3),
        "Sensor turned by 130 degrees": plain.simulating(wfs_rotation_error_deg=130),
        "Sensor mirrored": plain.simulating(wfs_mirror_error=True),
        "Sensor off by half a lenslet": plain.simulating(
            wfs_offset_px=[2.6, -1.7], wfs_misregistration_m=[0.03, -0.025]
        ),
        "Hexagonal array at 11 degrees": plain.simulating(
            lenslet_grid="hexagonal", lenslet_angle_deg=11, lenslets=24.6
        ),
        "10 lenslets missing": plain.simulating(missing_lenslets=10),
        "EMCCD": plain.changed({"camera.excess_noise_factor": 1.41, "camera.read_noise_e": 0.1}),
        "Sky of 50 e, dark current, 3 % flat": plain.simulating(
            background_e=50, dark_e=5, flat_rms=0.03
        ),
        "200 hot, 30 unknown hot, 50 dead pixels": plain.simulating(
            hot_pixels=200, unknown_hot_pixels=30, dead_pixels=50
        ),
        "5 cosmic rays a frame": plain.simulating(cosmic_rays=5),
        "Saturation at 12,000 e": digital.changed({"camera.saturation_adu": 12100}),
        "300 NaN pixels a frame": plain.simulating(nan_pixels=300),
        "15 % blank and 15 % clouded frames": plain.simulating(blank_share=0.15, cloud_share=0.15),
        "Sky turning 1 degree a frame": plain.simulating(sky_turn_deg_per_frame=1),
        "1.5 px per lambda/D": rescaled(1.5, 128),
        "5 px per lambda/D": rescaled(5, 384),
        "Frames of 181 x 233 px": plain.simulating(shape_px=[181, 233]),
    }


def study(work: Work, report: Report) -> None:
    benches = list(scenes(work.folder).items())[:: work.size(1, 3)]
    seeded = {name: scene.simulating(seed=seed) for seed, (name, scene) in enumerate(benches, 4000)}
    started = {name: start_run(work, scene, FRAMES) for name, scene in seeded.items()}
    rows, wrong, false_count = [], [], 0
    for name, scene in seeded.items():
        outcome, settings = started[name].result(), scene.true().simulation
        matches, false = pair(outcome.trusted, settings.companions)
        false_count, clear = false_count + len(false), outcome.frames
        if settings.blank_share or settings.cloud_share:
            bench = scene.open()[0]
            clear = sum(bench.photons(index) == settings.photons for index in range(clear))
        cells = ["not found", "", ""]
        for match in matches:
            error = match.found.flux_ratio_error / match.planted[2]
            cells = [f"{match.found.snr:.1f}", f"{match.flux_share:.2f} ± {error:.2f}"]
            cells.append(f"{np.hypot(*match.offset_px):.2f}")
        rows.append(
            [name, f"{outcome.used} of {clear}", f"{outcome.goodness:.2f}", *cells, len(false)]
        )
        right = any(match.is_right and match.found.snr >= MIN_SNR for match in matches)
        if not right or false or not MIN_USED * clear <= outcome.used <= clear:
            wrong.append(name)
    heads = ["Effect", "Clear frames used", "Goodness", "S/N", "Recovered / true flux"]
    report.details.table([*heads, "Place off by, px", "False"], rows)
    exceptions = f" (the exceptions: {'; '.join(wrong)})" if wrong else ""
    report.say(
        f"On {len(rows) - len(wrong)} of {len(rows)} such benches{exceptions}, nine tenths of the "
        f"clear frames are used and the companion is measured within its errors. They list "
        f"{counted(false_count, 'false candidate')}."
    )
    report.check(f"effects that went wrong {wrong or ''}".strip(), len(wrong), 0, 0)


def _write_pupil(folder: Path) -> str:
    y, x = (np.mgrid[:400, :400] - 199.5) / 200
    clear = (np.hypot(x, y) <= 1) & (np.hypot(x - 0.1, y + 0.05) > 0.3)
    for angle in np.radians([10, 115, 250]):
        along = (x + 1j * y) * np.exp(-1j * angle)
        clear &= (along.real < 0) | (np.abs(along.imag) > 0.02)
    path = folder.absolute() / "pupil.npy"
    np.save(path, clear.astype(np.float32))
    return str(path)


def _write_spectrum(folder: Path) -> str:
    """Twice as many photons at the red end as at the blue."""
    path = folder.absolute() / "spectrum.txt"
    np.savetxt(path, np.linspace([570, 1], [630, 2], 13))
    return str(path)
