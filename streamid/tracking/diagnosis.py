"""What a hypothesis is, and what comes of fitting one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from streamid.arrays import Complex, Real
from streamid.estimation.refined.model import Model
from streamid.formats.events import FaultKind
from streamid.tracking.evidence import Evidence


@dataclass(frozen=True)
class Step:
    """Of all of a model's parameters, with zeros for those that stayed."""

    size: Complex
    variance: Real


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """A fitted hypothesis: its score, and what is to be done if it is taken."""

    score: float  # the trial's, with the hypothesis's price. The lowest is the likeliest.
    fits: bool
    blames: Hashable = None  # a device or some sections. None if nothing is wrong.
    model: Model | None = None  # the grid from now on, if it has changed
    is_event: bool = False  # whether that is a `topology_change`
    rerouted: int | None = None  # a bus that is now fed along some other path, which must be learned
    step: Step | None = None  # of the parameters of that model, or else of the baseline's
    faults: Mapping[int, FaultKind] = field(default_factory=dict)  # by channel
    factors: Mapping[int, complex] = field(default_factory=dict)  # that correct channels; 1 / correction undoes one
    neighbours: Sequence["Hypothesis"] = ()  # that are worth fitting if this one turns out the best

    @property
    def is_normal(self) -> bool:
        """Whether nothing has happened but changes of load."""
        return self.blames is None and self.step is None and self.model is None

    @property
    def is_erratic(self) -> bool:
        return "erratic" in self.faults.values()


class Hypothesis(Protocol):
    """One possible cause, such as that a certain line has opened. hypotheses/ has a module for each kind."""

    @property
    def promise(self) -> float:
        """About how far its score is below that of a normal tuple, from a test that is quick."""

    def fit(self, evidence: Evidence) -> Diagnosis: ...
