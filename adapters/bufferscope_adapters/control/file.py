"""Keeps each queue's limit in a JSON file that other tools read."""

import json
import math
import os
from pathlib import Path
from typing import Any

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope_adapters.control.target import Limit, Target, TargetError
from bufferscope_adapters.drafts import replace_whole

_VERSION = 1
_LARGEST = 16 << 20


class LimitsFile(Target):
    def __init__(self, path: str) -> None:
        # Through a link, it is the file that is replaced and the link that stays.
        self._path = Path(os.path.realpath(Path(path).expanduser()))
        self._limits: dict[str, Any] | None = None
        try:
            if not self._path.parent.is_dir():
                raise TargetError(f"{path}: its folder does not exist; make it, or name another")
            self._loaded()
        except (TargetError, OSError) as error:
            raise InputError(f"--control: {error}") from None

    def begin(self) -> None:
        self._limits = None

    def read(self, queue: str, estimate: Estimate) -> Limit:
        entry = self._loaded().get(queue)
        if entry is None or entry.get("policy") != estimate.policy:
            # The log's limit may already be the advised one, and the file must be written anyway.
            return Limit(super().read(queue, estimate).capacity, missing=True)
        return Limit(entry["capacity"])

    def write(self, queue: str, capacity: float, estimate: Estimate) -> None:
        entry = {"policy": estimate.policy, "unit": estimate.unit, "capacity": capacity}
        if estimate.rule.counts_jobs:
            places = max(int(capacity) - estimate.in_service, 0)
            entry |= {"capacity": int(capacity), "waiting_places": places}
        limits = self._loaded() | {queue: entry}
        text = json.dumps({"version": _VERSION, "limits": limits}, indent=2, sort_keys=True)
        try:
            replace_whole(self._path, f"{text}\n".encode("ascii"))
        except OSError as error:
            raise TargetError(f"cannot write {self._path} ({error.strerror})") from None
        self._limits = limits

    def _loaded(self) -> dict[str, Any]:
        if self._limits is None:
            self._limits = self._load()
        return self._limits

    def _load(self) -> dict[str, Any]:
        try:
            if not self._path.exists():
                return {}
            if self._path.is_file() and self._path.stat().st_size <= _LARGEST:
                data = self._path.read_bytes()
                if not data.strip():
                    return {}
                document = json.loads(data)
                limits: dict[str, Any] = document["limits"]
                capacities = [entry["capacity"] for entry in limits.values()]
                if document["version"] == _VERSION and all(0 <= k < math.inf for k in capacities):
                    return limits
        except OSError as error:
            raise TargetError(f"cannot read {self._path} ({error.strerror})") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            pass
        raise TargetError(
            f"{self._path} is not a file of limits, and is left as it is; remove it or name another"
        )
