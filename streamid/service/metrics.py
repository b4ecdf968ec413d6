"""Prometheus metrics. docs/metrics.md describes each. Labels come from the configuration, never from the input."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version

from prometheus_client import CollectorRegistry, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from streamid.formats.drops import Drop
from streamid.formats.result import STATUSES, Result
from streamid.service.health import Health
from streamid.service.worker import Worker

Sample = tuple[Sequence[str], float | None]

_HEALTH_GAUGES = {
    "rank": ("wcwf_rank", "Eigenvectors of the covariance that WCWF keeps."),
    "truncation_loss": ("truncation_loss_ratio", "Share of the covariance's trace that WCWF discards."),
    "stationarity_distance": ("stationarity_distance_ratio", "How far the loads are from what MAP_lambda assumes."),
    "misfit": ("misfit_ratio", "How much more the residual follows the data than noise would."),
    "residual": ("residual_ratio", "Rms of I - YV over the rms of I."),
}


class Metrics(Collector):
    def __init__(self, health: Health) -> None:
        self._health, self._roster = health, health.roster
        self._version = version("streamid")
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._duration = Histogram(
            "streamid_estimation_duration_seconds",
            "Time taken to compute a result.",
            ["feeder"],
            buckets=(0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300),
            registry=self.registry,
        )

    def observe(self, worker: Worker) -> None:
        if worker.latest:
            self._duration.labels(worker.name).observe(worker.latest.seconds)

    def collect(self) -> Iterator[Metric]:
        yield _family("build_info", "The running version.", ["version"], [([self._version], 1)])
        yield _family("ready", "1 while /readyz answers 200.", [], [([], not self._health.not_ready())])
        yield _family("stalled", "1 while /healthz fails.", [], [([], bool(self._health.not_alive()))])
        yield from self._input()
        yield from self._results()
        yield from self._state()

    def _input(self) -> Iterator[Metric]:
        roster, now = self._roster, time.monotonic()
        yield _family("messages_total", "Input messages read.", [], [([], roster.messages.total())])
        yield self._each(
            "feeder_messages_total", "Input messages read for the feeder.", lambda w: roster.messages[w.name]
        )
        counts = {name: drops.counts.copy() for name, drops in roster.drops.items()}
        for worker in roster.workers.values():
            counts[worker.name].update(worker.progress.drops.counts)
        for unit in ("messages", "phasors", "frames"):
            samples: list[Sample] = [
                ([name, reason], counts[name][reason])
                for name in counts
                for reason in Drop
                if reason.unit == unit and (not name) == (reason is Drop.UNKNOWN_FEEDER)
                if not name or name in roster.workers or counts[name][reason]
            ]
            yield _family(f"dropped_{unit}_total", f"Input {unit} left out.", ["feeder", "reason"], samples)
        yield self._by(
            "channel_completeness_ratio",
            "Share of the last window's frames in which the channel was present.",
            "channel",
            lambda w: zip(w.setup.channels, w.progress.completeness, strict=True),
        )
        yield self._each("windows_total", "Windows closed.", lambda w: w.progress.windows)
        yield self._each("unusable_windows_total", "Windows that gave no tuple.", lambda w: w.progress.unusable_windows)
        yield self._each("spikes_total", "Tuples left out because they did not fit.", lambda w: w.progress.outliers)
        lag = [([str(partition)], count) for partition, count in self._health.consumer.lag().items()]
        yield _family("consumer_lag_messages", "Input messages not yet worked through.", ["partition"], lag)
        yield self._each("last_frame_age_seconds", "Time since a usable message.", lambda w: now - w.last_frame_at)
        yield self._each("window_end_timestamp_seconds", "End of the last closed window.", lambda w: w.progress.t_end)
        yield self._each("internal_errors_total", "Batches lost to a fault in streamid.", lambda w: w.errors)

    def _results(self) -> Iterator[Metric]:
        def result(worker: Worker) -> Result:
            return self._roster.result(worker.name)

        now = time.monotonic()
        yield self._each("last_estimate_age_seconds", "Time since the last result.", lambda w: now - w.last_estimate_at)
        yield self._by(
            "status",
            "1 for the status of the last result.",
            "status",
            lambda w: ((s, s == result(w).status) for s in STATUSES),
        )
        yield self._by(
            "expected_error_ratio",
            "The relative error that an estimate states for itself.",
            "method",
            lambda w: ((method, estimate.rel_error) for method, estimate in result(w).estimates.items()),
        )
        yield self._by(
            "condition_number",
            "Condition numbers of the matrices that the methods invert.",
            "matrix",
            lambda w: ((k, result(w).health.get(f"condition_{k}")) for k in ("voltage", "current", "wcwf")),
        )
        for key, (name, text) in _HEALTH_GAUGES.items():
            yield self._each(name, text, lambda w: result(w).health.get(key))  # noqa: B023
        yield self._each(
            "unmetered_load_ratio",
            "Share of the load that has no meter of its own.",
            lambda w: result(w).unmetered_share,
        )
        yield _family(
            "regulator_ratio",
            "A step regulator's output voltage over its input, in the newest window of the last result.",
            ["feeder", "bus", "phase"],
            (
                ([worker.name, section.to_bus, phase], ratio)
                for worker in self._roster.workers.values()
                for section in result(worker).sections
                for phase, ratio in (section.ratios or {}).items()
            ),
        )
        yield self._each(
            "admittance_change_ratio",
            "Change of Y since the result before.",
            lambda w: w.latest.change if w.latest else None,
        )
        yield self._each(
            "model_differences",
            "Differences between the estimate and the model on file.",
            lambda w: None if (found := result(w).differences) is None else len(found),
        )
        yield self._by("events_total", "Events found.", "kind", lambda w: w.progress.events.items())
        yield self._by(
            "channel_faulty",
            "1 for each channel that has a fault.",
            "channel",
            lambda w: ((w.setup.channels[channel], 1) for channel in w.progress.faults),
        )

    def _state(self) -> Iterator[Metric]:
        roster, publisher, now = self._roster, self._health.publisher, time.monotonic()
        blocked = [([name], name in roster.blocked) for name in roster.feeders]
        yield _family("state_blocked", "1 while the feeder's stored state cannot be used.", ["feeder"], blocked)
        yield self._each("snapshot_age_seconds", "Time since the broker took a snapshot.", lambda w: now - w.saved_at)
        gaps = [([name], roster.gaps[name]) for name in roster.feeders]  # from the start, so that an increase shows
        yield _family("input_gaps_total", "Times that messages expired unread.", ["feeder"], gaps)
        kafka, flawed = self._health.kafka, {flaw.topic for flaw in self._health.link.flaws if flaw.grave}
        topics = [([topic], topic in flawed) for topic in (kafka.input_topic, kafka.events_topic, kafka.state_topic)]
        yield _family("topic_misconfigured", "1 while a topic's settings lose data.", ["topic"], topics)
        yield _family("published_total", "Results and events written to Kafka.", [], [([], publisher.published)])
        yield _family("publish_errors_total", "Failed attempts to write to Kafka.", [], [([], publisher.errors)])

    def _each(self, name: str, text: str, value: Callable[[Worker], float | None]) -> Metric:
        return _family(
            name, text, ["feeder"], [([worker.name], value(worker)) for worker in self._roster.workers.values()]
        )

    def _by(
        self, name: str, text: str, label: str, values: Callable[[Worker], Iterable[tuple[str, float | None]]]
    ) -> Metric:
        workers = self._roster.workers.values()
        return _family(
            name, text, ["feeder", label], [([w.name, key], value) for w in workers for key, value in values(w)]
        )


def _family(name: str, text: str, labels: list[str], samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"streamid_{name}", text, labels=labels)
    for values, value in samples:
        if value is not None:
            family.add_metric(values, float(value))
    return family
