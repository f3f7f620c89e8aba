"""CURVE keys, and the rule that nothing leaves this machine without them."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from rpstream.errors import InputError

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


@dataclass(frozen=True)
class Security:
    """`keys` is a server's or a client's folder, as `make_keys` writes them."""

    keys: Path | None = None
    allow_insecure: bool = False

    def bind(self, socket: zmq.Socket, endpoint: str) -> ThreadAuthenticator | None:
        """Returns the thread that admits clients, if there are keys. Stop it before the context ends."""
        self.require_safe(endpoint)
        authenticator = None
        if self.keys:
            socket.curve_publickey, socket.curve_secretkey = self._pair(f"{SERVER}.key_secret")
            socket.curve_server = True
            if not (self.keys / "clients").is_dir():
                raise InputError(f"{self.keys}: not a server's key folder: it has no clients/")
            authenticator = ThreadAuthenticator(socket.context)
            authenticator.start()
            authenticator.configure_curve(location=self.keys / "clients")
        socket.ipv6 = "[" in endpoint
        try:
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            if authenticator:
                authenticator.stop()
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from error
        return authenticator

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
