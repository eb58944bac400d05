"""The admission rules, one file each. Imports nothing heavy."""

from bufferscope.core.policy.base import Policy
from bufferscope.core.policy.count import COUNT
from bufferscope.core.policy.wait import WAIT
from bufferscope.core.policy.work import FIT, OVERFLOW

__all__ = ["COUNT", "FIT", "OVERFLOW", "POLICIES", "WAIT", "Policy"]

POLICIES = {policy.name: policy for policy in (COUNT, WAIT, OVERFLOW, FIT)}
