"""rtspeckle's cost and gradient, beside other ways to compute the same."""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

from rtspeckle.frames import Array
from rtspeckle.optics.band import Band
from rtspeckle.optics.image import ImageModel
from rtspeckle.optics.pupil import Pupil, sample_aperture
from rtspeckle.optics.sampling import Sampling
from rtspeckle.optics.scene import Scene, Wavefront
from rtspeckle.pipeline.timing import seconds_per_call
from rtspeckle.retrieval.likelihood import poisson_cost
from tools.recorders.cases import TOOLS, ToolError

AGREEMENT = 1e-3
"""The largest relative rms difference between two computations that count as the same."""
RIVALS = {"jax": "JAX", "jax_pruned": "JAX with pruned FFTs", "dlux": "dLux"}
TURNS = 21
RESOLUTION_PX = 3.0
FLUX, BACKGROUND = 1e7, 2.0


@dataclass(frozen=True)
class Rival:
    seconds: float
    own_seconds: float
    """Those of rtspeckle, in the same turn: the one whose ratio is the median."""
    difference: float
    """From rtspeckle's answer, relative rms."""


class Problem:
    """A point-sampled speckle frame, and a phase that is 0.3 rad from its own.

    Each wavelength's period is a length that suits FFTs, which the matrix transform does not need.
    """

    def __init__(self, window_px: int, pupil_size: int, period_px: float, wavelengths: int) -> None:
        wanted = max(period_px, window_px)
        lengths = {fft.next_fast_len(n, real=True) for n in range(window_px, 2 * int(wanted))}
        self.periods = np.sort(sorted(lengths, key=lambda n: abs(n - wanted))[:wavelengths])
        self.period = int(self.periods[wavelengths // 2])
        band = Band(self.periods / self.period, np.ones(wavelengths))
        self.model = ImageModel(Sampling(window_px, pupil_size, self.period, 1, wavelengths), band)
        diameter = min(self.period / RESOLUTION_PX, pupil_size - 2)
        aperture = sample_aperture(Pupil(0.2, 3, 0.02, 10.0), diameter, pupil_size)
        self.scene = Scene.of_star(
            self.model.sampling, band, aperture, self.period / diameter, integrate=False
        )
        rng = np.random.default_rng(0)
        truth = 3.0 * _screen(pupil_size, rng)
        self.phase = truth + 0.3 * _screen(pupil_size, rng)
        electrons = rng.poisson(np.maximum(FLUX * self._image(truth), 0) + BACKGROUND)
        ones = np.ones_like(electrons)
        self.pixels = np.array([electrons, ones, ones], np.float32)
        self._by_image = np.empty_like(self.pixels[0])

    def _image(self, phase: Array) -> Array:
        return self.model.image(Wavefront(phase), self.scene)

    def cost_and_gradient(self) -> tuple[float, Array]:
        evaluation = self.model.evaluate(Wavefront(self.phase), self.scene)
        image, (electrons, variance, valid) = evaluation.image, self.pixels
        cost, *_ = poisson_cost(
            image, FLUX, BACKGROUND, electrons, variance, valid, False, self._by_image
        )
        return cost, evaluation.adjoint(self._by_image).phase

    def rivals(self, python: str) -> tuple[dict[str, Rival], str]:
        """Each by its key in `RIVALS`, and their versions.

        They take turns with rtspeckle, so that a change of the machine's pace meets both.
        """
        with tempfile.TemporaryDirectory() as folder:
            asked, answered = Path(folder) / "problem.npz", Path(folder) / "answers.npz"
            np.savez(
                asked,
                aperture=self.scene.aperture,
                period=self.period,
                periods=self.periods,
                phase=self.phase,
                flux=FLUX,
                background=BACKGROUND,
                pixels=self.pixels,
            )
            with _dialogue(python, TOOLS / "benchmarks" / "rivals.py", asked, answered) as ask:
                versions, answers = ask(""), dict(np.load(answered))
                return {name: self._rival(name, answers, ask) for name in RIVALS}, versions

    def _rival(self, name: str, answers: dict[str, Array], ask: Callable[[str], str]) -> Rival:
        cost, gradient = self.cost_and_gradient()
        agreed(f"{name}'s cost", answers[f"{name}.cost"], np.array(cost))
        difference = agreed(f"{name}'s gradient", answers[f"{name}.gradient"], gradient)
        turns = [
            (float(ask(name)), seconds_per_call(self.cost_and_gradient, batches=1))
            for _ in range(TURNS)
        ]
        seconds, own_seconds = sorted(turns, key=lambda turn: turn[0] / turn[1])[TURNS // 2]
        return Rival(seconds, own_seconds, difference)


@contextlib.contextmanager
def _dialogue(*command: str | Path) -> Iterator[Callable[[str], str]]:
    """A function that sends a line, unless it is empty, and returns the program's next one."""
    with contextlib.ExitStack() as stack:
        errors, pipe = stack.enter_context(tempfile.TemporaryFile("w+")), subprocess.PIPE
        try:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True)
        except OSError as error:
            raise ToolError(f"{command[0]}: {error.strerror}") from None
        stack.enter_context(process)

        def ask(line: str) -> str:
            assert process.stdout is not None
            if line:
                print(line, file=process.stdin, flush=True)
            if answer := process.stdout.readline().strip():
                return answer
            process.wait()
            errors.seek(0)
            raise ToolError(errors.read().strip().rpartition("\n")[2] or "the rivals ended early")

        yield ask


def agreed(what: str, theirs: Array, ours: Array) -> float:
    """Their relative difference. A timing of something else is an error, not a figure."""
    difference = float(np.linalg.norm(theirs - ours) / np.linalg.norm(ours))
    if not difference < AGREEMENT:
        raise ToolError(f"{what} differs from rtspeckle's by {difference:.2g}")
    return difference


def _screen(size: int, rng: np.random.Generator) -> Array:
    """A phase of unit rms with Kolmogorov's slope."""
    frequency = np.hypot(*np.meshgrid(fft.fftfreq(size), fft.fftfreq(size))) + 1 / size
    screen = fft.ifft2(fft.fft2(rng.standard_normal((size, size))) * frequency ** (-11 / 6)).real
    return ((screen - screen.mean()) / screen.std()).astype(np.float32)
