"""Listeners, links and keys, over this test's own loopback sockets."""

import contextlib
import stat
import time

import msgpack
import pytest
import zmq

from rtspeckle.errors import InputError
from rtspeckle.stream.wire import messages, security
from rtspeckle.stream.wire.messages import Ask, Done
from rtspeckle.stream.wire.sockets import Link, Listener

LOOPBACK = "tcp://127.0.0.1:*"


class Server:
    def __init__(self):
        self.heard, self.lost = [], []
        self.listener = Listener(self.answer, self.lost.append)

    def answer(self, peer, message):
        self.heard.append(message)
        self.listener.send(peer, Done("hello"))

    def until(self, condition):
        deadline = time.monotonic() + 30
        while not (value := condition()):
            assert time.monotonic() < deadline
            self.listener.poll(0.01)
        return value


@pytest.fixture
def server():
    server = Server()
    yield server
    server.listener.close()


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(linger=0)


@pytest.fixture
def keys(tmp_path):
    security.make_key(tmp_path / "keys", "node1")
    return tmp_path / "keys"


def refusal(link):
    try:
        link.check()
        return list(link.receive()) and None
    except InputError as error:
        return str(error)


def test_a_closed_connection_is_noticed_after_its_last_message(server, context):
    link = Link(context, server.listener.bind(LOOPBACK), None)
    link.send(Ask())
    link.close()
    server.until(lambda: server.lost)
    assert (server.heard, server.listener.bad_messages) == ([Ask()], 0)


def test_malformed_and_oversized_messages_are_counted_and_stop_nothing(
    server, context, monkeypatch
):
    monkeypatch.setattr(messages, "MAX_REQUEST_BYTES", 1 << 16)
    address = server.listener.bind(LOOPBACK)
    junk = [[b""], [b"\xc1"], [msgpack.packb({"protocol": 1, "kind": "x"})], [bytes(40_000)] * 2]
    with context.socket(zmq.DEALER) as sender, context.socket(zmq.DEALER) as large:
        sender.connect(address)
        for parts in junk:
            sender.send_multipart(parts)
        server.until(lambda: server.listener.bad_messages == len(junk))
        large.connect(address)
        large.send(bytes(1 << 17))
        server.until(lambda: server.listener.bad_messages == len(junk) + 1)
        sender.send_multipart(messages.encode(Ask()))
        assert server.until(lambda: server.heard) == [Ask()]


def test_a_peer_of_another_protocol_is_told_so(server, context):
    link = Link(context, server.listener.bind(LOOPBACK), None)
    link.socket.send(msgpack.packb({"protocol": 99, "kind": "hello"}))
    assert "protocol 99" in server.until(lambda: refusal(link))


def test_only_keys_on_the_allow_list_get_through(server, context, keys):
    address = server.listener.bind(LOOPBACK, security.server_gate(LOOPBACK, keys, False))
    stranger = Link(context, address, security.Key.generate(security.run_key(keys).public))
    stranger.send(Ask())
    assert "not on the allow-list" in server.until(lambda: refusal(stranger))
    assert server.heard == []

    late = Link(context, address, security.read_key(security.make_key(keys, "node2")))
    late.send(Ask())
    assert server.until(lambda: list(late.receive())) == [Done("hello")]

    (keys / "allowed" / "node1.pub").unlink()
    revoked = Link(context, address, security.read_key(keys / "node1.key"))
    assert "not on the allow-list" in server.until(lambda: refusal(revoked))
    assert server.heard == [Ask()]


def test_a_peer_without_a_key_is_not_heard(server, context, keys):
    address = server.listener.bind(LOOPBACK, security.server_gate(LOOPBACK, keys, False))
    with contextlib.closing(Link(context, address, None)) as link:
        link.send(Ask())
        server.until(lambda: server.listener.bad_messages)
    assert server.heard == []


@pytest.mark.parametrize(
    "address", ["tcp://0.0.0.0:1", "tcp://*:*", "tcp://node1:1", "tcp://[::]:1"]
)
def test_beyond_loopback_takes_keys_or_the_named_exception(address, keys):
    with pytest.raises(InputError, match="keygen"):
        security.server_gate(address, None, insecure=False)
    with pytest.raises(InputError, match="--key"):
        security.client_key(address, None, insecure=False)
    assert security.server_gate(address, None, insecure=True) is None
    assert security.server_gate(address, keys, insecure=True) is not None


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:1", "tcp://localhost:*", "tcp://[::1]:1"])
def test_loopback_needs_no_key(address):
    assert security.server_gate(address, None, insecure=False) is None


@pytest.mark.parametrize("address", ["node1:5800", "tcp://node1", "tcp://a:70000", "udp://a:1"])
def test_a_malformed_address_shows_the_right_form(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        security.is_local(address)


def test_keys_are_private_and_never_replaced(keys):
    assert stat.S_IMODE(keys.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys.glob("*.key")} == {0o600}
    for name in ("node1", "run", "../up"):
        with pytest.raises(InputError):
            security.make_key(keys, name)


def test_a_file_that_is_no_key_or_a_newer_one_is_named(keys):
    with pytest.raises(InputError, match=r"node1\.pub is not a key"):
        security.read_key(keys / "allowed" / "node1.pub")
    path = keys / "node1.key"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="newer"):
        security.read_key(path)
