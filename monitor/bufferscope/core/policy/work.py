"""Limits on the work present: the finite dam, and all or nothing."""

from bufferscope.core.policy.base import Policy

OVERFLOW = Policy(
    "overflow", "work past the capacity, in {unit}, is cut off", "dam", limits_work=True, cuts=True
)
FIT = Policy(
    "fit", "a job is refused unless all of it fits the capacity, in {unit}", limits_work=True
)
