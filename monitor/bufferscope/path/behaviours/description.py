"""What is known of a queue's behaviour so far. Each stretch of its log adds to that."""

from dataclasses import dataclass, field, replace
from typing import Any

from bufferscope.core.behaviour import INFERRED, Behaviour
from bufferscope.core.finding import Finding
from bufferscope.core.fitted import Fitted
from bufferscope.numerics.state import replaced

#: An earlier fit gives way to one that rests on this many cases, or on a third as many as itself.
_PLENTY = 300


@dataclass
class Description:
    """Its fields are replaced and never changed, so a shallow copy is a separate one."""

    behaviour: Behaviour = field(default_factory=Behaviour)
    fitted: Fitted = field(default_factory=Fitted)
    #: The cases that each part's fit rests on.
    evidence: dict[str, int] = field(default_factory=dict)
    #: Doubts about the description, by code.
    findings: dict[str, Finding] = field(default_factory=dict)
    #: How retries are told from new requests: by `request`, by `attempt`, or by their `timing`.
    links: str | None = None
    #: The longest time from a loss to its retry.
    reach: float = 0.0

    def __deepcopy__(self, memo: object) -> "Description":
        return replace(self)

    @property
    def counts_servers(self) -> bool:
        """Whether the servers are other than a plain queue with this log would have."""
        queue = self.behaviour
        return bool(queue.keyed or queue.batch_size or queue.server_range or queue.pauses)

    def is_given(self, part: str) -> bool:
        return self.behaviour.sources.get(part, INFERRED) == "given"

    def improves(self, part: str, cases: int) -> bool:
        """Whether a fit on this many cases should replace the last. If so, it is taken to."""
        if cases < min(self.evidence.get(part, 0) / 3, _PLENTY):
            return False
        self.evidence = self.evidence | {part: cases}
        return True

    def infer(self, **parts: Any) -> None:
        """Set parts of the behaviour, the first of which names them, unless the user did."""
        if not self.is_given(next(iter(parts))):
            self.behaviour = self.behaviour.having(INFERRED, **parts)

    def forget(self, part: str) -> None:
        sources = {name: each for name, each in self.behaviour.sources.items() if name != part}
        self.detail(**{part: getattr(Behaviour(), part)}, sources=sources)

    def detail(self, **parts: Any) -> None:
        """Set what no option states."""
        self.behaviour = replaced(self.behaviour, **parts)

    def fit(self, **parts: Any) -> None:
        self.fitted = replace(self.fitted, **parts)

    def doubt(self, finding: Finding) -> None:
        self.findings = self.findings | {finding.code: finding}

    def clear(self, code: str) -> None:
        self.findings = {name: each for name, each in self.findings.items() if name != code}
