"""A worker in another network namespace: over CURVE, across a cut link, and with an unknown key.

    python -m tools.checks.hosts [--cut-s 30]

It needs Linux, `unshare`, `nsenter` and `ip`. It makes two private namespaces joined by a virtual
cable, and touches no network of the machine's.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from rtspeckle.stream.wire.security import make_key
from tools.checks.driven_run import (
    Command,
    DrivenRun,
    difference,
    replay_of,
    scratch_folder,
    simulate,
    until,
)

HERE, THERE = "10.77.0.1", "10.77.0.2"
ADDRESS = f"tcp://{HERE}:5800"


def ip(command: str, prefix: list[str] | None = None) -> None:
    subprocess.run([*(prefix or []), "ip", *command.split()], check=True)


@contextlib.contextmanager
def other_host() -> Iterator[list[str]]:
    """The prefix that runs a command in a second namespace, at the far end of the cable."""
    holder = subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
    with holder:
        own = Path("/proc/self/ns/net").readlink()
        until(lambda: Path(f"/proc/{holder.pid}/ns/net").readlink() != own)
        prefix = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        ip(f"link add here type veth peer name there netns {holder.pid}")
        for name, address, side in (("here", HERE, None), ("there", THERE, prefix)):
            ip(f"address add {address}/24 dev {name}", side)
            ip(f"link set {name} up", side)
            ip("link set lo up", side)
        yield prefix


def checks(place: Path, there: list[str], cut_s: float) -> Iterator[tuple[bool, str]]:
    replay = replay_of(simulate(place / "recording", 300))
    with DrivenRun(place / "local", *replay) as run:
        run.finish()
    keys = place / "keys"
    known, unknown = make_key(keys, "known"), make_key(keys, "unknown")
    (keys / "allowed" / "unknown.pub").unlink()
    listening = ["--workers", 0, "--listen", "tcp://0.0.0.0:5800", "--keys", keys]
    with DrivenRun(place / "remote", *replay, *listening) as run:
        run.until(lambda status: status.total_frames)
        with Command("worker", ADDRESS, "--key", unknown, prefix=there) as stranger:
            exit_status, status = stranger.wait(), run.client.status(30.0)
            shut_out = exit_status == 2 and not status.workers and not status.frames.received
            yield shut_out, f"an unknown key gets no frame: {stranger.output.strip()}"
        slow = ["--delay-s", 0.03]
        with Command("worker", ADDRESS, "--key", known, prefix=there, stand_ins=slow) as worker:
            before = run.until(lambda status: status.frames.used > 60)
            ip("link set there down", there)
            time.sleep(cut_s)
            during = run.client.status(30.0)
            ip("link set there up", there)
            mended_s = time.monotonic()
            stalled = during.state == "stalled" and during.frames.used < 300
            yield stalled, f"cut at frame {during.frames.used}: {during.state}, {during.detail}"
            after = run.until(lambda status: status.frames.used > during.frames.used)
            same = after.workers[:1] and after.workers[0].name == before.workers[0].name
            yield bool(same), f"the same worker is back {time.monotonic() - mended_s:.1f} s later"
            run.finish()
            yield worker.wait(30.0) == 0, "the worker leaves when the run ends"
        apart = difference(place / "local", place / "remote")
        yield apart <= 1e-6, f"maps differ from a local run's by {apart:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cut-s", type=float, default=30.0)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not arguments.inside:
        private = ["unshare", "--map-root-user", "--net"]
        os.execvp("unshare", [*private, sys.executable, *sys.argv, "--inside"])
    failed = False
    with scratch_folder() as place, other_host() as there:
        for holds, text in checks(place, there, arguments.cut_s):
            failed |= not holds
            print("ok  " if holds else "FAIL", text, flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
