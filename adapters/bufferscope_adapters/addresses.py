"""Addresses to listen on. Imports nothing heavy."""

import errno
import re
import socket

from bufferscope.core.errors import InputError

LOOPBACK = "127.0.0.1"


def address(text: str) -> tuple[str, int]:
    """A host and a port. With no host it is this machine alone.

    >>> address("0.0.0.0:9917"), address("[::1]:0"), address(":514"), address("514")
    (('0.0.0.0', 9917), ('::1', 0), ('127.0.0.1', 514), ('127.0.0.1', 514))
    """
    match = re.fullmatch(r"(?:(?:\[([\w:.%]+)\]|([\w.-]*)):)?([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:9917")
    return match[1] or match[2] or LOOPBACK, int(match[3])


def spelled(bound: socket.socket) -> str:
    host, port = bound.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listening(host: str, port: int, kind: socket.SocketKind, given_as: str) -> socket.socket:
    """A socket that is ready for datagrams or connections, or an `InputError`."""
    try:
        choices = socket.getaddrinfo(host, port, type=kind)
        # `localhost` has an address in both families, and clients most often try IPv4's.
        family, _, _, _, place = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        if kind == socket.SOCK_STREAM:
            return socket.create_server(place, family=family)
        receiver = socket.socket(family, kind)
        try:
            receiver.bind(place)
        except OSError:
            receiver.close()
            raise
        return receiver
    except (OSError, UnicodeError) as error:
        causes = {
            errno.EADDRINUSE: f"port {port} is already in use; stop what uses it, or name another",
            errno.EACCES: f"port {port} needs privileges; name one above 1023",
        }
        other = f"cannot listen on {host} ({error}); name an address of this machine"
        raise InputError(f"{given_as}: {causes.get(getattr(error, 'errno', 0), other)}") from None
