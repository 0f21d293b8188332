"""Small simulated runs, made without processes."""

import cmath
import itertools
import math

from astropy.table import Table

from bench_sim.source import open_source
from rtspeckle.config.load import config_from_dict
from rtspeckle.pipeline.accumulation import Accumulation
from rtspeckle.pipeline.analysis import accumulate
from rtspeckle.pipeline.processor import Processor
from rtspeckle.pipeline.setup import load_setup
from rtspeckle.results.checkpoint import read_checkpoint, write_checkpoint
from rtspeckle.results.folder import write_run
from rtspeckle.sources.recording import RecordingSource, replay_config

SCALE_MAS = 80.0
BENCH = {
    "telescope": {"diameter_m": 0.6},
    "camera": {"wavelength_nm": 600.0, "pixel_scale_mas": SCALE_MAS, "offset_adu": 200.0},
    "detection": {"method": "interferometry", "radius_px": 20},
    "simulation": {"shape_px": [64, 64], "photons": 1e5, "r0_m": 0.15},
}


def bench(*settings):
    return config_from_dict(BENCH, overrides=settings)


def on_detector(arcsec, angle_deg, north_deg, mirror=False, scale_mas=SCALE_MAS):
    angle = math.radians(north_deg + (-angle_deg if mirror else angle_deg))
    return cmath.rect(1000 * arcsec / scale_mas, angle)


def simulated(companions, seed, *settings, frames=16):
    """Frames with a companion at each (x + iy, flux ratio)."""
    planted = [[place.real, place.imag, ratio] for place, ratio in companions]
    config = bench(f"simulation.companions={planted}", f"simulation.seed={seed}", *settings)
    with open_source(config) as source:
        return [each.science for each in itertools.islice(filter(None, source.frames()), frames)]


def replayed(path, out, *settings):
    """The run folder of a recording, without its report."""
    config = replay_config(bench(*settings), [path])
    setup = load_setup(config)
    accumulation, rows = Accumulation(setup), []
    add = accumulation.add
    accumulation.add = lambda each: rows.append(record := add(each)) or record
    with RecordingSource(config) as source:
        list(accumulate(Processor(setup), accumulation, source.frames()))
    write_run(out, setup, accumulation, Table([vars(each) for each in rows]))
    checkpoint = read_checkpoint(out)
    checkpoint.fingerprint.update(source.fingerprint())
    write_checkpoint(out, checkpoint)
    return out
