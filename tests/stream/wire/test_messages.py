"""The wire format."""

import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from rtspeckle.errors import RtspeckleError
from rtspeckle.frames import Frame
from rtspeckle.results import codec
from rtspeckle.stream.wire import messages
from rtspeckle.stream.wire.messages import (
    Answer,
    Control,
    ProtocolError,
    Refused,
    Task,
    decode,
    encode,
)

DTYPES = st.sampled_from(["u1", "<u2", ">u2", "<i4", "<f4", ">f8", "<c8", "?"])
ARRAYS = hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=14))
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=6,
)


def on_the_wire(parts):
    return [bytearray(part if isinstance(part, bytes) else part.tobytes()) for part in parts]


@given(ARRAYS)
def test_any_array_arrives_whole_and_fit_for_compiled_code(array):
    header, parts = codec.pack({"array": array.T})
    back = codec.unpack(header, on_the_wire(parts))["array"]
    np.testing.assert_array_equal(back, array.T)
    assert back.shape == array.T.shape
    assert back.dtype == array.dtype.newbyteorder("=")
    assert back.flags.aligned and back.flags.writeable and back.flags.c_contiguous


def test_pixels_travel_as_parts_of_their_own_without_a_copy():
    science = np.arange(96 * 64, dtype=np.uint16).reshape(96, 64)
    parts = encode(Task("session", 7, 2, [Frame(41, science, None, 1.5, -3.0)]))
    assert len(parts) == 2 and np.shares_memory(parts[1], science)
    received = on_the_wire(parts)
    frame = decode(received).frames[0]
    assert (frame.id, frame.wfs, frame.time_s, frame.angle_deg) == (41, None, 1.5, -3.0)
    assert np.shares_memory(frame.science, np.frombuffer(received[1], np.uint8))
    np.testing.assert_array_equal(frame.science, science)


def test_the_images_of_one_kind_travel_as_one_part():
    rng = np.random.default_rng(0)
    frames = [Frame(n, rng.random((30, 40)), rng.random((30, 40), np.float32)) for n in range(3)]
    frames.append(Frame(3, rng.random((40, 30)).T, rng.random((40, 30), np.float32)))
    parts = encode(Task("session", 7, 2, frames))
    assert [part.shape for part in parts[1:]] == [(4, 30, 40), (3, 30, 40), (40, 30)]
    for sent, received in zip(frames, decode(on_the_wire(parts)).frames, strict=True):
        np.testing.assert_array_equal(received.science, sent.science, strict=True)
        np.testing.assert_array_equal(received.wfs, sent.wfs, strict=True)
        assert received.science.flags.c_contiguous


def test_text_that_is_not_unicode_survives():
    order = Control("next", "caf\udce9 \x1b[31m")
    assert decode(encode(order)) == order


@given(st.lists(st.binary(max_size=60), max_size=3))
def test_random_bytes_are_a_value_error(parts):
    with pytest.raises(ValueError):
        decode(parts)


@given(st.sampled_from(sorted(messages.KINDS)), st.data())
def test_junk_in_any_field_is_a_value_error_or_a_message(kind, data):
    names = messages.KINDS[kind].__dataclass_fields__
    tree = {"protocol": 1, "kind": kind} | {name: data.draw(JUNK) for name in names}
    with contextlib.suppress(ValueError):
        assert isinstance(decode([msgpack.packb(tree)]), messages.KINDS[kind])


@pytest.mark.parametrize(
    "description",
    [
        ["|O8", [1], b"12345678"],
        ["<U2", [1], b"12345678"],
        ["<f4,<f4", [1], b"12345678"],
        ["<f4", [2**40, 2**20], b"1234"],
        ["<f4", [-1], b"1234"],
        ["<f4", ["a", 2**40], b"1234"],
        ["<f4", [1], 3],
        ["<f3", [1], b"123"],
        ["<f4", [1], [0, 2]],
        ["<f4", [3], [0, 0]],
        ["<f4", [-1], [0, 0]],
        ["<f4", [1], [0, None]],
        ["|O8", [1], [0, 0]],
        "nothing",
    ],
)
def test_an_array_that_lies_about_itself_is_refused(description):
    with pytest.raises(ValueError):
        codec.unpack(msgpack.packb(msgpack.ExtType(1, msgpack.packb(description))), [bytes(8)])


def test_another_protocol_is_named_and_its_refusal_still_understood():
    with pytest.raises(ProtocolError, match="protocol 2 and the other 1"):
        decode([msgpack.packb({"protocol": 2, "kind": "ask"})])
    refusal = msgpack.packb({"protocol": 2, "kind": "refused", "reason": "too old"})
    assert decode([refusal]) == Refused("too old")


def test_sizes_are_limited_on_both_sides():
    with pytest.raises(ValueError, match="larger than"):
        decode(encode(Answer("session", [], np.zeros(1 << 18))), max_bytes=1 << 20)
    with pytest.raises(RtspeckleError, match="128 MiB"):
        encode(Answer("session", [], np.zeros(messages.MAX_REQUEST_BYTES + 1, np.uint8)))
