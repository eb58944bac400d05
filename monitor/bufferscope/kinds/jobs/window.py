"""All that is known of one window of jobs, from which each method makes its curve."""

from dataclasses import dataclass

from bufferscope.kinds.window import TalliedWindow
from bufferscope.path.observed import ObservedQueue
from bufferscope.path.traffic import Traffic
from bufferscope.path.workload.path import WorkloadPath
from bufferscope.relations.crossings import Levels


@dataclass
class JobWindow(TalliedWindow):
    observed: ObservedQueue
    workload: WorkloadPath | None
    traffic: Traffic
    levels: Levels | None

    @property
    def load(self) -> float:
        return self.traffic.work_rate * self.settings.traffic_factor / self.servers
