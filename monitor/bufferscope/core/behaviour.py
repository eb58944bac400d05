"""How a queue behaves: the one description that the estimators work from."""

from dataclasses import dataclass, field, replace

GIVEN, INFERRED, ASSUMED = "given", "inferred", "assumed"


@dataclass(frozen=True)
class Behaviour:
    servers: int = 1
    #: The rule of the queue's own limit, and that limit in the rule's unit.
    policy: str | None = None
    capacity: float | None = None
    #: For each part that is set, whether it was given, inferred from the trace, or assumed.
    sources: dict[str, str] = field(default_factory=dict)

    def limited(self, policy: str, capacity: float, source: str) -> "Behaviour":
        sources = self.sources | {"capacity": source}
        return replace(self, policy=policy, capacity=capacity, sources=sources)
