"""Settings and small fixtures that all tests share."""

import os
from pathlib import Path

# Before NumPy loads, and inherited by every process that a test starts.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

SMALL = Path(__file__).parents[1] / "configs" / "small.toml"


@pytest.fixture(scope="session")
def small_config():
    """`small_config("section.key=value", ...)` is configs/small.toml with those changes."""
    from rtspeckle.config.load import load_config

    return lambda *overrides: load_config(SMALL, overrides)


@pytest.fixture(scope="session")
def small_recording(small_config, tmp_path_factory):
    """The folder of 64 small frames with a companion of 3e-3 at (10, -6). Do not change it."""
    from bench_sim.source import open_source

    folder = tmp_path_factory.mktemp("small_recording")
    with open_source(small_config("simulation.companions=[[10, -6, 3e-3]]")) as source:
        list(source.record(folder, 64))
    return folder
