"""What the two kinds of queue add to those of the standard library."""

import operator

from bufferscope.core.errors import InputError
from bufferscope.core.estimate import Estimate
from bufferscope_adapters.in_process.journal import Journal
from bufferscope_adapters.outputs.snapshot import Snapshot


class ObservedQueue:
    _journal: Journal

    def estimate(self) -> Estimate:
        """The estimates from the jobs up to the oldest that has not ended. Any thread may ask.

        A capacity counts the jobs in service too; its `waiting_places` are the `maxsize` to set.
        """
        (estimate,) = self._snapshot().estimates.values()
        return estimate

    def resize(self, maxsize: int) -> None:
        """Change `maxsize`, from any thread; 0 lifts the limit. No waiting item is thrown out."""
        try:
            size = operator.index(maxsize)
        except TypeError:
            raise InputError(f"maxsize must be a whole number, not {maxsize!r}") from None
        self._resize(size)

    def _resize(self, maxsize: int) -> None:
        raise NotImplementedError

    def _snapshot(self) -> Snapshot:
        return self._journal.snapshot(self.maxsize)  # type: ignore[attr-defined]
