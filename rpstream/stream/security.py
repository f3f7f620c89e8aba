"""CURVE keys, and the rule that nothing leaves this machine without them."""

import errno
import ipaddress
import re
import socket as unix
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import zmq
import zmq.auth

from rpstream.errors import BusyError, InputError
from rpstream.stream.gatekeeper import Gatekeeper

SERVER, CLIENT = "server", "client"


def is_local_host(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def is_local(endpoint: str) -> bool:
    if match := re.fullmatch(r"tcp://(.+):(\d+|\*)", endpoint):
        if match[2] == "*" or int(match[2]) < 2**16:
            return is_local_host(match[1])
    elif re.fullmatch(r"ipc://.+", endpoint):
        return True
    raise InputError(f"{endpoint!r} is not an endpoint; write tcp://127.0.0.1:PORT or ipc://PATH")


def _require_unused(endpoint: str) -> None:
    """ZeroMQ would replace the file of an ipc socket, and leave its owner publishing to nobody new."""
    if (path := endpoint.removeprefix("ipc://")) == endpoint:
        return
    with unix.socket(unix.AF_UNIX) as probe, suppress(OSError):
        probe.setblocking(False)
        if probe.connect_ex(path) in (0, errno.EAGAIN):
            raise BusyError(f"cannot bind {endpoint}: Address already in use")


@dataclass(frozen=True)
class Security:
    """`keys` is a server's or a client's folder, as `make_keys` writes them."""

    keys: Path | None = None
    allow_insecure: bool = False

    def bind(self, socket: zmq.Socket, endpoint: str) -> "Gatekeeper | None":
        """Returns what admits clients, if there are keys. Stop it before the context ends."""
        self.require_safe(endpoint)
        _require_unused(endpoint)
        gatekeeper = None
        if self.keys:
            socket.curve_publickey, socket.curve_secretkey = self._pair(f"{SERVER}.key_secret")
            socket.curve_server = True
            if not (self.keys / "clients").is_dir():
                raise InputError(f"{self.keys}: not a server's key folder: it has no clients/")
            gatekeeper = Gatekeeper(socket, self.keys / "clients")
        socket.ipv6 = "[" in endpoint
        try:
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            if gatekeeper:
                gatekeeper.stop()
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from error
        return gatekeeper

    def connect(self, socket: zmq.Socket, endpoint: str) -> None:
        self.require_safe(endpoint)
        if self.keys:
            socket.curve_publickey, socket.curve_secretkey = self._pair(f"{CLIENT}.key_secret")
            socket.curve_serverkey = self._pair(f"{SERVER}.key", need_secret=False)[0]
        socket.ipv6 = "[" in endpoint
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from error

    def require_safe(self, endpoint: str) -> None:
        if not (is_local(endpoint) or self.keys or self.allow_insecure):
            raise InputError(
                f"{endpoint} leaves this machine: give --keys (`rpstream keys` makes them) or --allow-insecure"
            )

    def _pair(self, name: str, need_secret: bool = True) -> tuple[bytes, bytes]:
        assert self.keys
        try:
            public, secret = zmq.auth.load_certificate(self.keys / name)
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"{self.keys / name}: missing or not a key; `rpstream keys` makes one") from error
        if len(public) != 40 or (need_secret and len(secret or b"") != 40):
            raise InputError(f"{self.keys / name}: the key is damaged")
        return public, secret or b""


def make_keys(folder: Path, client: str) -> None:
    """Add a client's folder, and the server's if it is the first. No key is ever replaced."""
    if client == SERVER or not re.fullmatch(r"\w[\w.-]*", client):
        raise InputError(f"{client!r} cannot name a client: use letters, digits, - and _")
    if (folder / client).exists():
        raise InputError(f"{folder / client}: these keys already exist")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    server = folder / SERVER
    with TemporaryDirectory(dir=folder, prefix=".") as scratch:
        for name, role in [(SERVER, SERVER), (client, CLIENT)]:
            if not (folder / name).exists():
                (made := Path(scratch, name)).mkdir(mode=0o700)
                Path(zmq.auth.create_certificates(made, role)[1]).chmod(0o600)
                if role == SERVER:
                    (made / "clients").mkdir()
                else:
                    (made / f"{SERVER}.key").write_bytes((server / f"{SERVER}.key").read_bytes())
                    (made / f"{CLIENT}.key").replace(server / "clients" / f"{client}.key")
                made.replace(folder / name)
