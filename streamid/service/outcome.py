"""A result, ready to be sent."""

import logging
import time
from dataclasses import dataclass

import numpy as np

from streamid.formats.result import Result
from streamid.planning.model_file import PlanningModel
from streamid.planning.on_file import with_differences
from streamid.reporting.report import report
from streamid.tracking.feeder import View

log = logging.getLogger(__name__)

LARGEST_RECORD = 1_000_000  # a broker's default limit is 1 MiB, with its headers
_BYTES_PER_ENTRY = 35  # at least, in JSON


@dataclass(frozen=True)
class Outcome:
    result: Result
    record: bytes  # the document, less what does not fit in one Kafka record
    is_whole: bool
    seconds: float  # that it took to compute
    change: float | None  # of the best Y since the one before, relative


def estimate(view: View, before: Outcome | None, model: PlanningModel | None) -> Outcome:
    started = time.perf_counter()
    try:
        result = with_differences(report(view), model)
    except Exception:
        log.exception("feeder %s: the estimate met a fault in streamid", view.setup.name)
        reasons = ["the estimate met a fault in streamid; the daemon's log has the details"]
        nodes = view.setup.nodes
        result = Result(
            feeder=view.setup.name, nodes=nodes, t_end=view.progress.t_end, status="unreliable", reasons=reasons
        )
    change = None
    if before and before.result.y is not None and result.y is not None and before.result.nodes == result.nodes:
        change = float(np.linalg.norm(result.y - before.result.y) / np.linalg.norm(result.y))
    return Outcome(result, *fitted(result), time.perf_counter() - started, change)


def fitted(result: Result, largest: int = LARGEST_RECORD) -> tuple[bytes, bool]:
    """The document less as much as it takes to fit in one record, the least useful first, and whether it is whole."""
    spare = [*reversed([name for name in result.estimates if name != result.best]), "channels", "sections", "branches"]
    spare += [result.best] if result.best else []
    for count in range(len(spare)):
        entries = sum(np.count_nonzero(each.y) for name, each in result.estimates.items() if name not in spare[:count])
        if entries * _BYTES_PER_ENTRY <= largest and len(record := result.to_json(spare[:count])) <= largest:
            return record, not count
    return result.to_json(spare), False
