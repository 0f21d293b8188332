"""Who may connect: loopback by default, and beyond it CURVE with an allow-list of keys."""

import ipaddress
import json
import os
import re
import tempfile
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import zmq

from rtspeckle.config.limits import MAX_KEY_FILE_BYTES
from rtspeckle.errors import InputError

KEY_FORMAT_VERSION = 1
ANY_HOST = ("0.0.0.0", "[::]", "*")
_RUN_KEY = "run.key"
_ALLOWED = "allowed"
_REFUSALS_KEPT = 8
_SOCKET_PATH_BYTES = 60  # Of about 100 that the system allows, before our own names.
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_TCP_ADDRESS = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)")


@dataclass(frozen=True)
class Key:
    """A CURVE key pair in Z85, with the public key of the server that it talks to."""

    public: str
    secret: str
    server_public: str

    @classmethod
    def generate(cls, server_public: str | None = None) -> "Key":
        """A new pair; without `server_public`, a server's own."""
        public, secret = (key.decode() for key in zmq.curve_keypair())
        return cls(public, secret, server_public or public)


@dataclass(frozen=True)
class Gate:
    """A server's key, and the public keys that it lets in at this moment."""

    key: Key
    allowed: Callable[[], Collection[str]]
    refused: deque[str] = field(default_factory=lambda: deque(maxlen=_REFUSALS_KEPT))

    def callback(self, domain: str, public: bytes) -> bool:
        """Whether to accept a client; pyzmq's authenticator calls this."""
        allowed = self.allowed()
        if allowed and public.decode() not in allowed:  # An empty list may be yet to come.
            self.refused.append(public.decode())
        return public.decode() in allowed

    def take_refusals(self) -> list[str]:
        """A sentence on each key that was turned away since the last call."""
        keys = {self.refused.popleft() for _ in range(len(self.refused))}
        return [f"The key {key[:8]}... was refused: it is not on the allow-list." for key in keys]


def host_and_port(address: str) -> tuple[str, str]:
    """The parts of a TCP address."""
    match = _TCP_ADDRESS.fullmatch(address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"{address} is not an address of the form tcp://HOST:PORT")
    return match[1], match[2]


def is_local(address: str) -> bool:
    """Whether only this host can reach the address."""
    if address.startswith(("ipc://", "inproc://")):
        return True
    host = host_and_port(address)[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@contextmanager
def private_address() -> Iterator[str]:
    """An address in a folder that only this user can enter. A run folder's path may be too long."""
    base = tempfile.gettempdir()
    base = base if len(base) < _SOCKET_PATH_BYTES and base.isascii() else "/tmp"
    address = f"ipc://{tempfile.mkdtemp(prefix='rtspeckle-', dir=base)}/run"
    try:
        yield address
    finally:
        remove_private(address)


def remove_private(address: str) -> None:
    """Remove the sockets and the folder of a `private_address`, as after a kill."""
    folder = Path(address.removeprefix("ipc://")).parent
    if folder.name.startswith("rtspeckle-"):
        with suppress(OSError):
            for path in filter(Path.is_socket, folder.glob("run*")):
                path.unlink()
            folder.rmdir()


def server_gate(address: str, keys: Path | None, insecure: bool) -> Gate | None:
    """The gate that a socket bound to this address needs, from a `keygen` folder."""
    if keys is not None and not address.startswith(("ipc://", "inproc://")):
        return Gate(run_key(keys), lambda: allowed_keys(keys))
    if not (insecure or is_local(address)):
        raise InputError(
            f"{address} can be reached from other hosts: make keys with `rtspeckle keygen` and "
            "name their folder in run.keys, or set run.insecure = true"
        )
    return None


def client_key(address: str, key: Path | None, insecure: bool) -> Key | None:
    """The key that a socket connecting to this address needs, from a `keygen` file."""
    if key is not None and not address.startswith(("ipc://", "inproc://")):
        return read_key(key)
    if not (is_local(address) or insecure):
        raise InputError(
            f"{address} is beyond loopback: give a key from `rtspeckle keygen` with --key, or "
            "--insecure if the run has run.insecure = true"
        )
    return None


@contextmanager
def guarded(socket: zmq.Socket, gate: Gate | None) -> Iterator[None]:
    """Put a socket behind a gate, before it is bound. A context can have only one gate."""
    if gate is None:
        yield
        return
    from zmq.auth.thread import ThreadAuthenticator  # It brings in asyncio.

    authenticator = ThreadAuthenticator(socket.context)
    authenticator.log.disabled = True
    authenticator.start()
    try:
        authenticator.configure_curve_callback("rtspeckle", gate)
        socket.curve_secretkey = gate.key.secret.encode()
        socket.curve_server = True
        socket.zap_domain = b"rtspeckle"
        yield
    finally:
        socket.close()  # Without its authenticator, an open socket would let any key in.
        authenticator.stop()


def present_key(socket: zmq.Socket, key: Key | None) -> None:
    """Give a socket its key, before it connects."""
    if key is not None:
        socket.curve_publickey = key.public.encode()
        socket.curve_secretkey = key.secret.encode()
        socket.curve_serverkey = key.server_public.encode()


def read_key(path: Path) -> Key:
    """The key in a file that `make_key` wrote."""
    try:
        with path.open("rb") as stream:
            fields = json.loads(stream.read(MAX_KEY_FILE_BYTES))
        if fields["format_version"] > KEY_FORMAT_VERSION:
            raise InputError(f"{path} is from a newer rtspeckle; upgrade to read it")
        key = Key(fields["public"], fields["secret"], fields["server_public"])
        if not all(_Z85_KEY.fullmatch(text) for text in asdict(key).values()):
            raise ValueError(path)
        if zmq.curve_public(key.secret.encode()).decode() != key.public:
            raise ValueError(path)
    except OSError as error:
        raise InputError(f"cannot read the key {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, RecursionError, zmq.ZMQError) as error:
        raise InputError(f"{path} is not a key made by `rtspeckle keygen`") from error
    return key


def run_key(folder: Path) -> Key:
    """The run's own key, in a `keygen` folder."""
    return read_key(folder / _RUN_KEY)


def allowed_keys(folder: Path) -> list[str]:
    """The public keys on a folder's allow-list."""
    keys = []
    for path in sorted((folder / _ALLOWED).glob("*.pub")):
        try:
            keys.append(path.read_text(encoding="ascii", errors="replace").strip())
        except OSError:  # Taken off the list just now.
            continue
    return keys


def make_key(folder: Path, name: str) -> Path:
    """Make and allow a key for one host, and the run's own key if the folder has none."""
    if not re.fullmatch(r"\w[\w.-]*", name) or f"{name}.key" == _RUN_KEY:
        raise InputError(f"{name!r} cannot name a key; use a host's name, such as node1")
    path = folder / f"{name}.key"
    if path.exists():
        raise InputError(f"{path} exists; remove it first, or choose another name")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / _ALLOWED).mkdir(exist_ok=True)
    if not (folder / _RUN_KEY).exists():
        _write_key(folder / _RUN_KEY, Key.generate())
    key = Key.generate(run_key(folder).public)
    _write_key(path, key)
    (folder / _ALLOWED / f"{name}.pub").write_text(key.public + "\n")
    return path


def _write_key(path: Path, key: Key) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump({"format_version": KEY_FORMAT_VERSION, **asdict(key)}, file, indent=2)
