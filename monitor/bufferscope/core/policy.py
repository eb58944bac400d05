"""The admission rules."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    name: str
    #: Tells the rule apart inside compiled loops.
    code: int
    #: Whether the limit is on work (in size units, where jobs have sizes) at a single server.
    limits_work: bool
    has_relation: bool


COUNT = Policy("count", 0, limits_work=False, has_relation=True)
WAIT = Policy("wait", 1, limits_work=False, has_relation=True)
OVERFLOW = Policy("overflow", 2, limits_work=True, has_relation=True)
FIT = Policy("fit", 3, limits_work=True, has_relation=False)

POLICIES = {policy.name: policy for policy in (COUNT, WAIT, OVERFLOW, FIT)}
