"""What is known of a feeder, and how it adapts to a diagnosis. states.py says when."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.errors import listed
from streamid.estimation.refined.fit import Fit, remember
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.signs import sign_odds
from streamid.formats.events import FaultKind, SensorFault, SensorRecovered, TopologyChange, describe_lines
from streamid.tracking import thresholds
from streamid.tracking.baseline import Baseline
from streamid.tracking.changes import Named, named, new_path
from streamid.tracking.channels import ChannelStates
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.epoch import Epoch
from streamid.tracking.evidence import Evidence
from streamid.tracking.journal import Journal
from streamid.tracking.labels import Labels
from streamid.tracking.samples import Sample
from streamid.tracking.setup import Setup

_HISTORY = 200  # scheduled fits
_FIRST_REFIT = 4  # tuples after a change


@dataclass
class Knowledge:
    setup: Setup
    labels: Labels
    channels: ChannelStates
    epoch: Epoch
    banks: Real  # for each shunt parameter, the largest step that a capacitor has made it take
    rival: Epoch | None = None
    history: list[tuple[float, float]] = field(default_factory=list)  # of the stated error, at each scheduled fit

    @classmethod
    def none(cls, setup: Setup) -> Self:
        return cls(
            setup,
            Labels.trusted(setup.layout),
            ChannelStates.healthy(Journal(setup)),
            Epoch.empty(setup),
            np.zeros(setup.layout.buses * len(setup.layout.basis)),
        )

    @property
    def journal(self) -> Journal:
        return self.channels.journal

    @property
    def baseline(self) -> Baseline:
        assert self.epoch.baseline
        return self.epoch.baseline

    @property
    def is_sparse(self) -> bool:
        """Whether the baseline has unmetered load."""
        return bool(self.epoch.baseline and self.baseline.model.ports.unmetered)

    def by_true_phases(self, sample: Sample) -> Sample:
        """The tuple with each meter's channels in the order of the phases that they are on."""
        labels, setup, nodes = self.labels, self.setup, self.setup.layout.nodes
        if setup.config.phases != "abc" or not setup.config.tracking:
            return sample
        faulty = [channel for channel in self.channels.excluded if self.channels.faults[channel].kind != "silent"]
        for node in labels.update(
            sample.z[nodes:], sample.t, setup.layout.bus_of_channel[faulty], not self.epoch.model
        ):
            channel = setup.config.channel_names[nodes + node]
            if labels.wrong[node]:
                self.journal.record(SensorFault, sample.t, channel=channel, fault="phases")
            else:
                self.journal.record(SensorRecovered, sample.t, channel=channel)
        if (labels.present != setup.phases).any():
            self.change_setup(Setup(setup.name, setup.config, labels.present))
        if not labels.wrong.any():
            return sample
        return replace(sample, z=sample.z[labels.order], magnitude=sample.magnitude[labels.order])

    def change_setup(self, setup: Setup) -> None:
        """The moments hold under any phases and regulators. What was fitted to them does not."""
        self.setup = self.journal.setup = setup
        self.epoch.setup = setup
        self.drop_baseline([])

    def undo_ratio_corrections(self) -> None:
        """They may have made up for the taps of a regulator. One that is due is found again."""
        corrections = self.channels.corrections
        self.epoch.rescale(factors := np.where(corrections == -1, 1, 1 / corrections))
        for channel in np.flatnonzero(factors != 1).tolist():
            self.channels.correct(channel, factors[channel], self.journal.now)

    def drop_baseline(self, samples: Sequence[Sample]) -> None:
        """Keep the epoch's tuples, add these, and fit them from nothing."""
        old = self.epoch
        unfitted = Epoch.empty(self.setup, old.tuples + thresholds.LAG if old.model else old.due)
        self.epoch = replace(unfitted, moments=old.moments, held=old.held, t_start=old.t_start, outliers=old.outliers)
        self.rival = None
        self.learn([sample for sample in samples if sample.is_complete])

    def evidence(self, before: Sample, suspects: Sequence[Sample]) -> Evidence:
        channels = self.channels
        return Evidence(
            self.baseline,
            before,
            suspects,
            channels.excluded,
            channels.corrections,
            self.banks,
            self.setup.config.window,
        )

    def learn(self, samples: Sequence[Sample]) -> None:
        """Add tuples that fit to the moments, unless a channel is excluded."""
        if not self.channels.excluded:
            self.epoch.add(samples)

    def refit(self, epoch: Epoch, pending: Sequence[Sample] = ()) -> Fit | None:
        """The scheduled fit of this epoch or of a rival. The first waits for the currents' signs to be settled."""
        if not epoch.model and self.setup.config.tracking:
            odds = sign_odds(epoch.problem(epoch.screened()))
            self._turn(epoch, is_reversed := odds < -thresholds.SIGN_PROOF)
            if (odds[~is_reversed] < -thresholds.SIGN_DOUBT).any() and not epoch.moments.tuples:
                epoch.due = epoch.tuples + epoch.tuples // 4
                return None
        if (fit := epoch.refit(pending)) and epoch is self.epoch:
            self.history = [*self.history[1 - _HISTORY :], (self.journal.now, fit.reduction.rel_error)]
        return fit

    def correct_signs(self, pending: Sequence[Sample]) -> bool:
        """Whether currents have turned out to be reversed in all of the baseline's tuples. It is then dropped."""
        odds = sign_odds(self.epoch.problem([*self.epoch.screened(), *pending]))
        if not (is_reversed := odds < -thresholds.SIGN_PROOF).any():
            return False
        self.learn(pending)
        self._turn(self.epoch, is_reversed)
        self.drop_baseline([])
        self.epoch.due = 0
        return True

    def _turn(self, epoch: Epoch, nodes: Mask) -> None:
        if nodes.any():
            epoch.rescale(np.append(np.where(nodes, -1 + 0j, 1), np.ones(len(nodes))))
        for channel in np.flatnonzero(nodes).tolist():
            self.channels.correct(channel, -1, epoch.t_start or epoch.held[0].t)

    def adapt(self, ranked: Sequence[Diagnosis], samples: Sequence[Sample], since: float) -> list[Sample]:
        """Act on the best diagnosis, and return these tuples as they are read from now on."""
        best, baseline = ranked[0], self.baseline
        if len(ranked) > 1 and not _is_switching(best, baseline):
            self._relearn_all_of([each for each in ranked if each.blames and not _is_switching(each, baseline)])
        elif best.model:
            self._change_grid(best, since, is_sure=len(ranked) == 1)
        elif best.faults:
            self._blame_sensors(best, since)
            factors = np.array([best.factors.get(channel, 1) for channel in range(len(self.setup.channels))])
            samples = [replace(sample, z=sample.z * factors) for sample in samples]
        elif best.step:
            self.banks = np.maximum(self.banks, np.abs(best.step.size[baseline.model.spans.shunts]))
        return [replace(samples[0], follows=False), *samples[1:]]

    def _relearn_all_of(self, rivals: list[Diagnosis]) -> None:
        """The data cannot choose, so nothing is named, and whatever any of them blames is learned anew."""
        if variances := [np.abs(2 * each.step.size) ** 2 + each.step.variance for each in rivals if each.step]:
            self.begin_epoch(self.baseline.model, np.sum(variances, axis=0))

    def _change_grid(self, diagnosis: Diagnosis, since: float, is_sure: bool) -> None:
        baseline, model, step = self.baseline, diagnosis.model, diagnosis.step
        assert model and step
        # The tuples will tell the step again, unless they cannot be learned from.
        variance = step.variance + np.abs(step.size) ** 2 * (not self.channels.excluded)
        self.begin_epoch(model, variance, is_sure)
        if diagnosis.is_event:
            self.announce(named(baseline.model, model), since)

    def _blame_sensors(self, diagnosis: Diagnosis, since: float) -> None:
        if diagnosis.step and any(factor != -1 for factor in diagnosis.factors.values()):  # No other factor is exact.
            # The gain that was learned while a correction was in use holds that correction's error.
            variance = diagnosis.step.variance
            self.begin_epoch(self.baseline.model, 4 * variance + (variance > 0) * thresholds.SATURATION**2)
        for channel, kind in diagnosis.faults.items():
            if channel in diagnosis.factors:
                self.channels.correct(channel, diagnosis.factors[channel], since)
            elif channel not in self.channels.excluded:
                self.channels.exclude(channel, kind, since)

    def blame_current(self, node: int, kind: FaultKind, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        """The fault began with these tuples. Returns them as they are read from now on."""
        factors = np.ones(len(self.setup.channels))
        if kind == "reversed":
            factors[node] = -1
            self.channels.correct(node, -1, samples[0].t)
        else:
            self.channels.exclude(node, kind, samples[0].t)
        return tuple(
            replace(each, z=each.z * factors, follows=each.follows and k > 0) for k, each in enumerate(samples)
        )

    def take_back(self, channels: list[int], factors: Complex, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        """Use these excluded channels again, after these factors. Returns the tuples as they are read from now on."""
        every, variance = np.ones(len(self.setup.channels), complex), np.zeros(len(self.baseline.variance))
        every[channels], variance[channels] = factors, np.abs(factors - 1) ** 2
        if variance.any():
            self.begin_epoch(self.baseline.model, variance)
        for channel, factor in zip(channels, factors, strict=True):
            if factor == 1:
                self.channels.restore(channel, samples[0].t)
            else:
                self.channels.correct(channel, factor, samples[0].t)
        return tuple(replace(sample, z=sample.z * every, follows=k > 0) for k, sample in enumerate(samples))

    def begin_epoch(self, model: Model, variance: Real, is_sure: bool = True) -> None:
        """The tuples so far become a memory. `model` is the baseline's after a step, and `variance` is that step's."""
        old, baseline = self.epoch, self.baseline
        old.close()
        memory, known = remember(old.problem(), baseline.model), model.positions_of(baseline.model)
        learned, uncertain = np.zeros(len(variance), complex), variance + 1e-30
        learned[known] = memory.model.parameters - baseline.model.parameters
        doubtful = _toggled(model, baseline) & (not is_sure)
        doubtful[: len(memory.doubtful)] |= memory.doubtful
        memory = memory.after(model.moved(learned), uncertain, doubtful)
        uncertain[known] = np.minimum(uncertain[known], np.abs(model.parameters[known]) ** 2) + baseline.variance
        self.epoch = replace(
            Epoch.empty(self.setup),
            due=_FIRST_REFIT,
            baseline=replace(baseline, model=memory.model, variance=uncertain, doubtful=doubtful),
            memory=memory,
            remembered=old.remembered + old.tuples,
            remembered_since=old.remembered_since or old.t_start,
            outliers=old.outliers,
        )

    def challenge(self, sample: Sample) -> Epoch | None:
        """Give the rival a tuple, and return it if it was fitted. If that fails, the next waits twice as long."""
        # Where no model holds, the rival has no old one to match, so it must bring a whole batch of tuples.
        due = 0 if self.epoch.baseline else thresholds.screening_batch(self.setup.layout.nodes)
        rival = self.rival = self.rival or Epoch.empty(self.setup, due)
        rival.add([sample])
        if rival.tuples < rival.due:
            return None
        self.refit(rival)
        if not rival.baseline:
            self.rival = Epoch.empty(self.setup, min(2 * rival.tuples, thresholds.LONGEST_WAIT))
        return rival

    def start_over(self, rival: Epoch, change: Named | None, since: float) -> None:
        """The newer tuples fit a model of their own, so the older ones belong to a grid that is no more."""
        old, self.epoch, self.rival = self.epoch, replace(rival, outliers=rival.outliers + self.epoch.outliers), None
        for channel in sorted(self.channels.excluded):
            self.channels.restore(channel, since)
        if change and any(map(len, change)) and old.baseline and not old.baseline.doubtful.any():
            self.announce(change, since)

    def start_anew(self, bus: int, samples: Sequence[Sample], since: float) -> None:
        """This bus is fed along another path, and only these tuples are of the new grid."""
        self.announce(new_path(self.baseline.model, bus), since)
        self.epoch, self.rival = replace(Epoch.empty(self.setup), outliers=self.epoch.outliers), None
        self.learn([sample for sample in samples if sample.is_complete])

    def announce(self, change: Named, since: float) -> None:
        opened, closed, changed = map(self.setup.named, change)
        dead = [self.setup.config.buses[bus] for bus in np.flatnonzero(self.baseline.model.dead)]
        self.journal.record(TopologyChange, since, opened=opened, closed=closed, changed=changed, dead=dead)

    def describe(self, diagnosis: Diagnosis) -> str:
        if diagnosis.model:
            return describe_lines(*map(self.setup.named, named(self.baseline.model, diagnosis.model)))
        if diagnosis.rerouted is not None:
            return describe_lines(*map(self.setup.named, new_path(self.baseline.model, diagnosis.rerouted)))
        if diagnosis.faults:
            names = [self.setup.channels[each] for each in diagnosis.faults]
            return f"{listed(names)} {'are' if len(names) > 1 else 'is'} faulty"
        if diagnosis.blames == "regulator":
            return "a regulator that is not configured has moved its taps"
        return "a capacitor or an unmetered load was switched"


def _toggled(model: Model, baseline: Baseline) -> Mask:
    was = baseline.model.network.closed
    return model.network.closed != np.append(was, np.zeros(len(model.network.closed) - len(was), bool))


def _is_switching(diagnosis: Diagnosis, baseline: Baseline) -> bool:
    return diagnosis.model is not None and bool(_toggled(diagnosis.model, baseline).any())
