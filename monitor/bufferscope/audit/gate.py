"""Applies the audit's findings to the curve, before the advice or any output sees it."""

from dataclasses import replace

import numpy as np

from bufferscope.core.estimate import LABEL_COLUMNS, LOSS_COLUMNS, Advice, Estimate
from bufferscope.core.finding import CURRENT, LARGER, LOSS, SMALLER, WAITS, WHAT_IF, Finding
from bufferscope.numerics.arrays import Bools, blanked


def gated(estimate: Estimate, more: tuple[Finding, ...] = ()) -> Estimate:
    """The estimate with each doubted figure withheld or widened. `more` are found elsewhere."""
    findings, curve = (*more, *estimate.audit.findings), dict(estimate.curve)
    withheld = {name: np.zeros(len(curve["loss"]), dtype=bool) for name in (LOSS, WAITS)}
    for finding in filter(lambda each: each.doubts, findings):
        rows = _rows(estimate, finding.where)
        if finding.factor is None:
            for name in finding.doubts:
                withheld[name] |= rows
            continue
        factor = np.where(rows, min(finding.factor, 1e300), 1)
        curve["loss_low"] = curve["loss_low"] / factor
        curve["loss_high"] = np.minimum(curve["loss_high"] * factor, 1)
    for name in curve.keys() - LABEL_COLUMNS:
        rows = withheld[LOSS if name in LOSS_COLUMNS else WAITS]
        curve[name] = blanked(curve[name], rows) if rows.any() else curve[name]
    lost = estimate.totals.shadow_lost
    return replace(
        estimate,
        curve=curve,
        audit=replace(estimate.audit, findings=findings, reasons=tuple(f.reason for f in findings)),
        advice=Advice() if withheld[WAITS].any() else estimate.advice,
        totals=replace(estimate.totals, shadow_lost=blanked(lost, withheld[LOSS][: len(lost)])),
    )


def _rows(estimate: Estimate, where: tuple[str, ...]) -> Bools:
    capacities, observed = estimate.curve["capacity"], estimate.observed
    # Under another rule or other traffic, any row may lie to either side of what was seen.
    if estimate.what_if or observed.policy not in (None, estimate.policy):
        sides = {SMALLER, LARGER, *[WHAT_IF] * estimate.what_if}
        return np.full(len(capacities), not sides.isdisjoint(where))
    own = np.inf if observed.capacity is None else observed.capacity
    side = np.where(np.isclose(capacities, own, 1e-9, 0), 1, 2 * (capacities > own))
    return np.array([each in where for each in (SMALLER, CURRENT, LARGER)])[side]
