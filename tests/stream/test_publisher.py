"""Frames from the user's own loop, by the Python publisher and by the bare wire format."""

import gc
import socket
import struct
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from rtspeckle.config.load import config_from_dict
from rtspeckle.errors import InputError, RtspeckleError
from rtspeckle.sources.registry import open_source
from rtspeckle.stream.publishing import publisher as sender
from rtspeckle.stream.publishing.format import decode
from rtspeckle.stream.publishing.publisher import Publisher
from rtspeckle.stream.publishing.receipts import NAME_BYTES, Receipt, ask_receipt, serve_receipts
from rtspeckle.stream.wire.security import make_key

pytestmark = pytest.mark.timeout(30)
BENCH = {
    "telescope": {"diameter_m": 2},
    "camera": {"wavelength_nm": 600, "pixel_scale_mas": 20},
    "wfs": {"pixel_scale_mas": 800, "pupil_diameter_px": 20},
}
LOOPBACK = "source.address=tcp://127.0.0.1:*"
IMAGE = {"dtype": "<u2", "shape": [2, 3]}


def listening(*settings):
    return open_source(config_from_dict(BENCH, overrides=["source.kind=publisher", *settings]))


def until_the_end(source, *publishers):
    """The frames, while the publishers finish."""
    with ThreadPoolExecutor() as pool:
        finishing = [pool.submit(publisher.finish) for publisher in publishers]
        frames = [frame for frame in source.frames() if frame]
        for future in finishing:
            future.result()
    return frames


@pytest.fixture
def private_tmp(monkeypatch):
    """A short folder of this test's own, in place of the user's default socket."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        yield folder


def test_a_client_with_only_pyzmq_and_msgpack():
    header = {"version": 1, "science": IMAGE, "wfs": {"dtype": ">f4", "shape": [1, 2]}}
    pixels = [struct.pack("<6H", 1, 2, 3, 4, 5, 600), struct.pack(">2f", 0.5, -2)]
    with (
        listening(LOOPBACK) as source,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as client,
    ):
        client.connect(source.address)
        client.send(b"\xc1 not a header")
        client.send_multipart([msgpack.packb(header | {"version": 2}), *pixels])
        client.send_multipart([msgpack.packb(header | {"time_s": 17, "angle_deg": 3.5}), *pixels])
        client.send(msgpack.packb({"version": 1, "end": True}))
        (frame,) = until_the_end(source)
    assert frame.science.tolist() == [[1, 2, 3], [4, 5, 600]] and frame.wfs.tolist() == [[0.5, -2]]
    assert (frame.id, frame.time_s, frame.angle_deg) == (0, 17, 3.5) and frame.wfs.dtype.isnative
    assert source.bad_messages == 2 and "version 2" in source.warnings[0]


def test_the_publisher_may_start_first_and_use_its_buffer_again(private_tmp):
    buffer = np.zeros((300, 300), np.uint16)
    publisher = Publisher()
    for number in range(5):
        buffer[:] = number
        assert publisher.send(buffer, buffer[::2, ::3])
    with listening() as source:
        assert private_tmp in source.address
        with pytest.raises(InputError, match="another run listens"):
            listening().__enter__()
        frames = until_the_end(source, publisher)
    assert [(f.science.max(), f.wfs.min()) for f in frames] == [(n, n) for n in range(5)]


@pytest.mark.parametrize("stamp", ["time_s", "counter"])
def test_separate_streams_that_lose_two_per_cent_give_no_wrong_pair(stamp):
    rng = np.random.default_rng(7)
    kept = rng.random((1000, 2)) >= 0.02
    with listening(LOOPBACK) as source:
        publisher = Publisher(source.address, queue_frames=4000)
        for number, camera in np.argwhere(kept):
            value = {"time_s": 1.7e9 + number / 500 + rng.normal(0, 1e-4), "counter": number % 256}
            image = {("science", "wfs")[camera]: np.full((2, 2), number)}
            publisher.send(**image, **{stamp: value[stamp]})
        frames = until_the_end(source, publisher)
    both = np.flatnonzero(kept.all(1))
    assert [(f.science[0, 0], f.wfs[0, 0]) for f in frames] == [(n, n) for n in both]
    assert source.unpaired == kept[:, 0].sum() - len(both) > 5


def test_a_full_queue_drops_frames_and_the_run_hears_of_it(private_tmp):
    image = np.ones((2, 2), np.uint8)
    publisher = Publisher(queue_frames=4)
    assert [publisher.send(image, image) for _ in range(7)] == [True] * 4 + [False] * 3
    with listening() as source:
        assert len(until_the_end(source, publisher)) == 4
    assert "dropped 3 frames" in source.warnings[0]


@pytest.mark.parametrize("count", [65, 66])
def test_a_sender_that_closes_on_a_full_local_queue_loses_nothing(private_tmp, count):
    header = {"version": 1, "science": {"dtype": "<u2", "shape": [96, 96]}, "wfs": IMAGE}
    with listening("source.wait=true") as source:
        with zmq.Context() as context, context.socket(zmq.PUSH) as client:
            client.connect(source.address)
            for _ in range(count):
                client.send_multipart([msgpack.packb(header), bytes(2 * 96 * 96), bytes(12)])
            client.send(msgpack.packb({"version": 1, "end": True}))
        time.sleep(0.1)
        assert len(until_the_end(source)) == count


def test_a_publisher_that_is_dropped_unclosed_delivers_and_does_not_hang():
    with listening(LOOPBACK) as source:
        cycle = [Publisher(source.address)]
        cycle[0].send(np.ones((2, 2)), np.ones((2, 2)))
        cycle.append(cycle)
        del cycle
        gc.collect()
        assert next(filter(None, source.frames())).science.sum() == 4


def test_finish_says_what_no_run_took(private_tmp, monkeypatch):
    monkeypatch.setattr(sender, "_UNREACHED_S", 0.2)
    publisher = Publisher(wait=True)
    for _ in range(3):
        publisher.send(np.ones((2, 2)))
    with pytest.raises(RtspeckleError, match=r"no run takes .*: 3 of 3 frames were not delivered$"):
        publisher.finish()


def test_finish_says_what_a_run_that_stopped_left(private_tmp):
    with ThreadPoolExecutor() as pool:
        with listening() as source:
            publisher = Publisher()
            for number in range(5):
                publisher.send(np.full((2, 2), number), np.ones((2, 2)))
            frames = filter(None, source.frames())
            next(frames), next(frames)
            finishing = pool.submit(publisher.finish)
        with pytest.raises(RtspeckleError, match=r"^3 of 5 frames were not delivered"):
            finishing.result()


def test_finish_gives_up_on_a_run_that_takes_nothing():
    with listening(LOOPBACK) as source:
        publisher = Publisher(source.address, wait=True)
        publisher.send(np.ones((2, 2)))
        with pytest.raises(RtspeckleError, match=r"has not taken all 1 frames in 1 s"):
            publisher.finish(timeout_s=1)


@pytest.mark.parametrize(("restarted", "at"), [("science", 100), ("wfs", 100), ("wfs", 230)])
def test_pairs_form_again_after_one_cameras_counter_starts_anew(restarted, at):
    """The camera misses five frames. A fall from 230 could be taken for a wrap at 256."""
    with listening(LOOPBACK, "source.pairing.by=counter") as source:
        publishers = {
            name: Publisher(source.address, wait=True, queue_frames=999)
            for name in ("science", "wfs")
        }
        for number in range(at + 60):
            for name, publisher in publishers.items():
                counter = number - (at + 5) * (name == restarted and number >= at)
                if counter >= 0:
                    image = {name: np.full((2, 2), number)}
                    publisher.send(**image, counter=counter, time_s=1.7e9 + number / 100)
            time.sleep(2e-4)
        frames = until_the_end(source, *publishers.values())
    assert all(frame.science[0, 0] == frame.wfs[0, 0] for frame in frames)
    assert sum(frame.science[0, 0] > at for frame in frames) >= 50
    assert [notice.kind for notice in source.notices] == ["pairing"]


def test_an_address_beyond_loopback_needs_keys(monkeypatch):
    monkeypatch.setattr(zmq, "Context", None)  # So that no socket can be made.
    with pytest.raises(InputError, match="keygen"):
        listening("source.address=tcp://0.0.0.0:*").__enter__()
    with pytest.raises(InputError, match="keygen"):
        Publisher("tcp://bench.invalid:5700")


def test_only_an_allowed_key_gets_frames_in(tmp_path):
    allowed, revoked = make_key(tmp_path, "camera"), make_key(tmp_path, "old")
    (tmp_path / "allowed" / "old.pub").unlink()
    with listening(LOOPBACK, f"run.keys={tmp_path}") as source:
        for key in revoked, None:
            with Publisher(source.address, key=key) as stranger:
                stranger._socket.linger = 0
                stranger.send(np.zeros((2, 2)), np.zeros((2, 2)))
                assert next(source.frames()) is None
        publisher = Publisher(source.address, key=allowed)
        publisher.send(np.ones((2, 2)), np.ones((2, 2)))
        assert [frame.science[0, 0] for frame in until_the_end(source, publisher)] == [1]
        assert [notice.kind for notice in source.notices] == ["key"]


def test_a_file_at_the_sockets_path_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(InputError, match="not a socket"):
        listening(f"source.address=ipc://{tmp_path}/notes").__enter__()
    assert (tmp_path / "notes").read_text() == "keep"


def test_a_huge_claim_is_refused():
    header = {"version": 1, "science": {"dtype": "<f8", "shape": [2**40, 2**40]}}
    with pytest.raises(ValueError, match="more than 256 MiB"):
        decode([msgpack.packb(header), b""])


anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=4)
    | st.sampled_from(["<u2", "|O", "<U3", [2, 3], [-2, -3], [6, True]]),
    lambda inner: st.lists(inner, max_size=3)
    | st.dictionaries(st.sampled_from(["dtype", "shape"]), inner),
    max_leaves=4,
)  # fmt: skip
KEYS = ["version", "science", "wfs", "time_s", "counter", "angle_deg", "dropped", "end"]
KEYS += ["publisher", "sequence", "sent_s"]


@given(st.dictionaries(st.sampled_from(KEYS), anything, max_size=2), anything, anything)
def test_a_changed_header_is_understood_or_refused(changes, dtype, shape):
    for image in IMAGE, IMAGE | {"dtype": dtype}, IMAGE | {"shape": shape}:
        header = {"version": 1, "science": image} | changes
        try:
            message = decode([msgpack.packb(header), bytes(12)])
        except ValueError as error:
            assert str(error).startswith("it")  # Each refusal is a deliberate one.
        else:
            pixels = message.wfs if message.science is None else message.science
            assert pixels.ndim == 2 and pixels.nbytes == 12 and pixels.dtype.kind in "uif"
            assert np.isfinite([message.time_s or 0, message.angle_deg or 0]).all()


@given(st.lists(st.binary(max_size=40), max_size=3))
def test_random_bytes_are_refused(parts):
    with pytest.raises(ValueError, match=r"^it"):
        decode(parts)


@pytest.mark.parametrize("length", [0, -1, 2.5, 2**31])
def test_a_queue_has_a_limit(length):
    with pytest.raises(InputError, match="queue_frames"):
        Publisher("tcp://127.0.0.1:9", queue_frames=length)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this host has no IPv6")
def test_an_ipv4_publisher_gets_its_receipt_from_an_ipv6_socket():
    """Loopback's IPv4 address in IPv6 form needs the same of the socket as [::] does."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    name, receipt = "n" * NAME_BYTES, Receipt(7, 2)
    with ThreadPoolExecutor() as pool:
        address = f"tcp://[::ffff:127.0.0.1]:{port}"
        serving, answer = pool.submit(serve_receipts, address, {name: receipt}, [name], 20), None
        while not (answer or serving.done()):
            answer = ask_receipt(f"tcp://127.0.0.1:{port}", name)
    assert answer == receipt


@pytest.mark.parametrize("rows", [[8, 40, 40], [8, 8, 8]])
def test_a_crop_is_refused_only_if_it_fits_none_of_the_first_frames(rows):
    crop = "source.crop_px=16", "source.crop_centre_px=[20, 20]"
    with listening(LOOPBACK, *crop) as source, Publisher(source.address) as publisher:
        for count in rows:
            publisher.send(np.ones((count, 40), np.uint16), np.ones((2, 2), np.uint16))
        shapes = (frame.science.shape for frame in source.frames() if frame)
        assert [next(shapes), next(shapes)] == [(8, 40), (16, 16) if rows[1] == 40 else (8, 40)]
        if rows[2] == 8:
            with pytest.raises(InputError, match="does not fit in 8 rows"):
                next(shapes)
