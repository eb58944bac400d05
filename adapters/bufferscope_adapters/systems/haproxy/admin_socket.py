"""Sets a backend's waiting places, kept in a process variable, through HAProxy's admin socket."""

import re
import socket
import time
from collections.abc import Callable

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope_adapters.addresses import address
from bufferscope_adapters.control.target import Limit, Target, TargetError

_TIMEOUT = 2.0
_LONGEST_REPLY = 1 << 16


class HAProxy(Target):
    # `queue() ge 0` refuses every request, even with all servers idle.
    fewest_places = 1

    def __init__(self, where: str, variable_for: Callable[[str], str]) -> None:
        self._where, self._variable_for = where, variable_for
        self._address = None
        if "/" not in where and ":" in where:
            try:
                self._address = address(where)
            except ValueError as error:
                raise InputError(f"--control: {error}") from None
        self._run: str | None = None
        self._outage: TargetError | None = None

    def begin(self) -> None:
        self._run = self._outage = None

    def place(self, queue: str) -> str:
        # The name came from a log, and `;` or a line end in it would start another command.
        return self._variable_for(queue).replace("{queue}", re.sub(r"[^A-Za-z0-9_]", "_", queue))

    def read(self, queue: str, estimate: Estimate) -> Limit:
        if self._run is None:
            started = re.findall(r"^(?:Pid|Start_time_sec): (\S+)", self._ask("show info"), re.M)
            self._run = " ".join(started)
        variable = self.place(queue)
        return Limit(self._places(variable, f"get var {variable}") + estimate.servers, self._run)

    def write(self, queue: str, capacity: float, estimate: Estimate) -> None:
        variable, places = self.place(queue), max(int(capacity) - estimate.servers, 1)
        command = f"experimental-mode on; set var {variable} int({places}); get var {variable}"
        self._places(variable, command, expected=places)

    def _places(self, variable: str, command: str, expected: int | None = None) -> int:
        reply = self._ask(command)
        value = re.search(r"type=sint value=<(-?\d{1,18})>", reply)
        if value and expected in (None, int(value[1])):
            return int(value[1])
        cure = (
            f"add `set-var {variable} int(N)` to its global section, or give --limit-variable"
            if "not found" in reply.lower()
            else "check that this is its stats socket, with `level admin`"
        )
        said = reply.strip().partition("\n")[0][:100]
        raise TargetError(f"HAProxy answered {said!r} for {variable}; {cure}")

    def _ask(self, command: str) -> str:
        # One silent socket must not cost the timeout again for each queue.
        if self._outage is None:
            try:
                return self._exchange(command)
            except (OSError, ValueError) as error:
                self._outage = TargetError(
                    f"cannot reach HAProxy at {self._where} "
                    f"({getattr(error, 'strerror', None) or error}); check its `stats socket` line"
                )
        raise self._outage

    def _exchange(self, command: str) -> str:
        deadline = time.monotonic() + _TIMEOUT
        with (
            socket.create_connection(self._address, _TIMEOUT)
            if self._address
            else socket.socket(socket.AF_UNIX)
        ) as connection:
            connection.settimeout(_TIMEOUT)
            if self._address is None:
                connection.connect(self._where)
            connection.sendall(command.encode("ascii") + b"\n")
            reply = b""
            while len(reply) < _LONGEST_REPLY and (more := connection.recv(_LONGEST_REPLY)):
                reply += more
                connection.settimeout(max(deadline - time.monotonic(), 1e-3))
        return reply.decode("ascii", "replace")
