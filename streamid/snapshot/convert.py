"""Between a feeder and the snapshot's schema. Each pair of functions is one object's way out and back."""

import numpy as np
from msgspec.structs import astuple

from streamid.estimation.moments import RunningMoments
from streamid.estimation.refined.memory import Memory, Offset
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.noise import Noise
from streamid.estimation.refined.ports import Ports, Unmetered
from streamid.formats.drops import Drop
from streamid.formats.frames import Frames
from streamid.snapshot import schema
from streamid.tracking.baseline import Baseline
from streamid.tracking.channels import ChannelStates, Fault
from streamid.tracking.epoch import Epoch
from streamid.tracking.feeder import Feeder, Tally
from streamid.tracking.journal import Journal
from streamid.tracking.knowledge import Knowledge
from streamid.tracking.labels import Labels
from streamid.tracking.samples import Sample
from streamid.tracking.setup import Setup
from streamid.tracking.states import Learning, Monitoring, Relearning, State, Suspecting
from streamid.tracking.thresholds import RECENT_DECAY
from streamid.tracking.tracker import Tracker
from streamid.windows.timeline import TimelineState, Window


def stored(feeder: Feeder) -> schema.Snapshot:
    known, line, tally = feeder.tracker.known, feeder.timeline.save(), feeder.tally
    journal, channels = known.journal, known.channels
    windows = {
        index: schema.Window(
            index, w.opened, w.touched, w.readings, [schema.Messages(p.t, p.size, p.channel, p.value) for p in w.parts]
        )
        for index, w in line.open.items()
    }
    faults = {channel: schema.Fault(each.kind, each.since, each.corrected) for channel, each in channels.faults.items()}
    counts = tally.windows, tally.unusable_windows, tally.windows_without_tuple
    return schema.Snapshot(
        identity=feeder.setup.identity,
        drops={str(reason): count for reason, count in feeder.drops.counts.items()},
        timeline=schema.Timeline(windows, line.spans, line.last_closed, line.trusted, line.trusted_at, line.messages),
        tally=schema.Tally(tally.completeness, tally.t_end, *counts, tally.unbalance, tally.narrow_angles),
        events=schema.Events(journal.recent, journal.unread, journal.counts, journal.now),
        channels=schema.Channels(channels.corrections, channels.missed_windows, channels.missed_frames, faults),
        epoch=_stored_epoch(known.epoch),
        state=_stored_state(feeder.tracker.state),
        error_history=known.history,
        revision=feeder.tracker.revision,
        capacitor_steps=known.banks,
        rival=_stored_epoch(known.rival) if known.rival else None,
        regulators=feeder.setup.config.regulators,
        true_phases=known.labels.phases,
        true_phases_since=known.labels.since,
        configuration_frames=feeder.decoder.configuration_frames,
    )


def restore(feeder: Feeder, data: schema.Snapshot) -> None:
    setup, (windows, *line), (*arrays, faults) = feeder.setup, astuple(data.timeline), astuple(data.channels)
    labels = feeder.tracker.known.labels
    if data.true_phases is not None and data.true_phases_since is not None:
        labels = Labels(labels.layout, data.true_phases, data.true_phases_since)
        setup = setup if (labels.present == setup.phases).all() else Setup(setup.name, setup.config, labels.present)
    opened = {
        k: Window(k, w.opened, w.touched, w.readings, [Frames(*astuple(part)) for part in w.parts])
        for k, w in windows.items()
    }
    feeder.timeline.restore(TimelineState(opened, *line))
    feeder.drops.counts.update({Drop(reason): count for reason, count in data.drops.items()})  # type: ignore[call-arg]
    feeder.decoder.configuration_frames = data.configuration_frames
    feeder.losses.clear()
    feeder.tally = Tally(*astuple(data.tally))
    channels = ChannelStates(Journal(setup, *astuple(data.events)), *arrays)
    channels.faults = {channel: Fault(*astuple(each)) for channel, each in faults.items()}
    rival = _epoch(setup, data.rival) if data.rival else None
    known = Knowledge(
        setup, labels, channels, _epoch(setup, data.epoch), data.capacitor_steps, rival, data.error_history
    )
    feeder.tracker = Tracker(known, _state(data.state), data.revision)


def _stored_state(state: State) -> schema.State:
    match state:
        case Learning(has_failed):
            return schema.State("learning", has_failed=has_failed)
        case Monitoring(pending, last):
            return schema.State("monitoring", _stored_sample(last) if last else None, [*map(_stored_sample, pending)])
        case Suspecting(before, suspects, causes):
            return schema.State("suspecting", _stored_sample(before), [*map(_stored_sample, suspects)], list(causes))
        case Relearning(before, latest, since, count):
            return schema.State("relearning", _stored_sample(before), [_stored_sample(latest)], [], since, count)


def _state(data: schema.State) -> State:
    before, samples = sample(data.reference) if data.reference else None, tuple(map(sample, data.tuples))
    if data.name == "suspecting" and before:
        return Suspecting(before, samples, tuple(data.causes))
    if data.name == "relearning" and before:
        return Relearning(before, samples[0], data.since, data.count)
    return Monitoring(samples, before) if data.name == "monitoring" else Learning(data.has_failed)


def _stored_sample(each: Sample) -> schema.Tuple:
    return schema.Tuple(each.t, each.z, each.frames, each.magnitude, each.follows)


def sample(data: schema.Tuple) -> Sample:
    return Sample(*astuple(data))


def _stored_moments(m: RunningMoments) -> schema.Moments:
    sums = m.last_weight, m.tuples, m.weight, m.count, m.count_squared, m.last_t, m.spacing, m.skipped
    return schema.Moments(m.mean, m.scatter, m.steps, m.last, *sums, m.activity, m.even_count, m.even_steps)


def _moments(data: schema.Moments, decay: float) -> RunningMoments:
    mean, scatter, steps, last, *sums, even = astuple(data)
    return RunningMoments(mean, scatter, steps, np.zeros_like(steps) if even is None else even, last, decay, *sums)


def _stored_epoch(epoch: Epoch) -> schema.Epoch:
    baseline, memory = epoch.baseline, epoch.memory
    return schema.Epoch(
        moments=_stored_moments(epoch.moments),
        recent_moments=_stored_moments(epoch.recent) if epoch.recent else None,
        next_fit=epoch.due,
        t_start=epoch.t_start,
        unscreened=[*map(_stored_sample, epoch.held)],
        baseline=schema.Baseline(_stored_fit(baseline), baseline.variance, baseline.mean, baseline.frames)
        if baseline
        else None,
        memory=_stored_memory(memory) if memory else None,
        memory_tuples=epoch.remembered,
        memory_t_start=epoch.remembered_since,
        outliers=epoch.outliers,
    )


def _epoch(setup: Setup, data: schema.Epoch) -> Epoch:
    held = [*map(sample, data.unscreened)]
    epoch = Epoch(setup, _moments(data.moments, setup.decay), data.next_fit, data.t_start, held)
    epoch.recent = _moments(data.recent_moments, RECENT_DECAY) if data.recent_moments else None
    if b := data.baseline:
        model, noise = _model_and_noise(setup, b.fit)
        epoch.baseline = Baseline(
            model, b.variance, b.fit.doubtful, noise, b.mean, b.fit.rms, b.fit.excitation, b.frames
        )
    if m := data.memory:
        model, noise = _model_and_noise(setup, m.fit)
        known = m.fit.rms, m.idle, m.swing, m.fit.excitation, m.fit.doubtful, m.missed_junction_variance
        epoch.memory = Memory(model, m.covariance, noise, *known, Offset(*m.mean_offset), m.count)
    epoch.remembered, epoch.remembered_since, epoch.outliers = data.memory_tuples, data.memory_t_start, data.outliers
    return epoch


def _stored_memory(m: Memory) -> schema.Memory:
    return schema.Memory(
        _stored_fit(m), m.covariance, m.idle, m.swing, (m.offset.share, m.offset.variance), m.count, m.off_the_line
    )


def _stored_fit(fit: Baseline | Memory) -> schema.Fit:
    n, noise = fit.model.network, fit.noise
    model = schema.Model(
        fit.model.ports.driven, fit.model.gain, n.phases, n.base, n.shunt, n.pairs, n.z, n.ratio, n.closed
    )
    if u := fit.model.ports.unmetered:
        model.unmetered = schema.Unmetered(u.upstream, u.left, u.right, fit.model.coupling)
    return schema.Fit(model, fit.doubtful, noise.levels, noise.changes, noise.count, fit.scale, fit.excitation)


def _model_and_noise(setup: Setup, data: schema.Fit) -> tuple[Model, Noise]:
    (driven, gain, *network, ratio, closed, u), phases = astuple(data.model), setup.layout.phases.shape[1]
    network += [ratio.reshape(-1, 2, phases, phases), closed]
    ports = Ports(setup.layout, driven, u and Unmetered(u.upstream_nodes, u.coupling_outputs, u.coupling_inputs))
    model = Model(ports, Network(setup.layout, *network), gain, u.couplings if u else np.zeros(0, complex))
    return model, Noise(data.level_covariance, data.change_covariance, data.noise_tuples)
