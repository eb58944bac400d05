"""The advice as the setting that a system's own configuration takes."""

import math
import re
from dataclasses import replace
from string import Template

from bufferscope.core.estimate import Advice, Estimate
from bufferscope_adapters.sources.metrics.selector import Labels
from bufferscope_adapters.systems.scraped.system import System
from bufferscope_adapters.systems.settings import proxy_setting


def setting_for(system: System, labels: Labels, advice: Advice, estimate: Estimate) -> str | None:
    if not (system.setting or system.timeout_setting):
        queue = next((labels[label] for label in system.queue_labels if label in labels), "")
        return proxy_setting(system.name, queue, replace(estimate, advice=advice))
    capacity, timeout = advice.capacity_with_timeout, advice.timeout
    if advice.verdict == "ok" and estimate.rule.counts_jobs:
        capacity = advice.capacity
    elif advice.verdict == "ok" and not estimate.rule.limits_work:
        timeout = advice.capacity
    templates = []
    figures: dict[str, int] = {}
    if capacity is not None:
        # To most systems a limit of 0 is no limit, or an error.
        places = max(int(capacity) - estimate.in_service, 1)
        figures |= {"capacity": int(capacity), "places": places}
        templates.append(system.setting)
    if timeout is not None and math.isfinite(timeout):
        figures["milliseconds"] = max(math.ceil(round(timeout * 1000, 6)), 1)
        templates.append(system.timeout_setting or "a timeout of $milliseconds ms")
    template = " and ".join(filter(None, templates))
    # The line will be pasted into a configuration or a shell, and anyone may have set a label.
    words = {
        label: value if re.fullmatch(r"[A-Za-z0-9_.:-]+", value) else label.upper()
        for label, value in labels.items()
    }
    return Template(template).safe_substitute(words | figures) or None
