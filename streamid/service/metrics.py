"""Prometheus metrics. docs/metrics.md describes each. Labels come from the configuration, never from the input."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version

from prometheus_client import CollectorRegistry, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from streamid.formats.drops import Drop
from streamid.formats.result import STATUSES
from streamid.service.consumer import Consumer
from streamid.service.publisher import Publisher
from streamid.service.worker import Published, Worker

Sample = tuple[Sequence[str], float | None]

_HEALTH_GAUGES = {
    "rank": ("wcwf_rank", "Eigenvectors of the covariance that WCWF keeps."),
    "truncation_loss": ("truncation_loss_ratio", "Share of the covariance's trace that WCWF discards."),
    "stationarity_distance": ("stationarity_distance_ratio", "How far the loads are from what MAP_lambda assumes."),
    "residual": ("residual_ratio", "Rms of I - YV over the rms of I."),
}


class Metrics(Collector):
    def __init__(self, consumer: Consumer, publisher: Publisher, workers: Sequence[Worker]) -> None:
        self._consumer, self._publisher, self._workers = consumer, publisher, workers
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

    def observe(self, published: Published) -> None:
        self._duration.labels(published.result.feeder).observe(published.seconds)

    def collect(self) -> Iterator[Metric]:
        yield _family("build_info", "The running version.", ["version"], [([self._version], 1)])
        yield from self._input()
        yield from self._results()

    def _input(self) -> Iterator[Metric]:
        consumer, now = self._consumer, time.monotonic()
        yield _family("messages_total", "Input messages read.", [], [([], consumer.messages)])
        yield self._each("feeder_messages_total", "Input messages read for the feeder.", lambda w: w.messages)
        for unit in ("messages", "phasors", "frames"):
            reasons = [reason for reason in Drop if reason.unit == unit and reason is not Drop.UNKNOWN_FEEDER]
            samples: list[Sample] = [
                ([worker.name, reason], worker.progress.drops.counts[reason])
                for worker in self._workers
                for reason in reasons
            ]
            if unit == Drop.UNKNOWN_FEEDER.unit:
                samples.append((["", Drop.UNKNOWN_FEEDER], consumer.drops.counts[Drop.UNKNOWN_FEEDER]))
            yield _family(f"dropped_{unit}_total", f"Input {unit} left out.", ["feeder", "reason"], samples)
        yield self._by(
            "channel_completeness_ratio",
            "Share of the last window's frames in which the channel was present.",
            "channel",
            lambda w: zip(w.config.channel_names, w.progress.completeness, strict=True),
        )
        yield self._by(
            "windows_total", "Windows closed, by what became of them.", "outcome", lambda w: w.progress.windows.items()
        )
        lag = [([str(partition)], count) for partition, count in consumer.lag().items()]
        yield _family("consumer_lag_messages", "Input messages not yet worked through.", ["partition"], lag)
        yield self._each("last_frame_age_seconds", "Time since a usable message.", lambda w: now - w.last_frame_at)
        yield self._each("window_end_timestamp_seconds", "End of the last closed window.", lambda w: w.progress.t_end)
        yield self._each("internal_errors_total", "Batches lost to a fault in streamid.", lambda w: w.errors)

    def _results(self) -> Iterator[Metric]:
        now = time.monotonic()
        yield self._each("last_estimate_age_seconds", "Time since the last result.", lambda w: now - w.last_estimate_at)
        yield self._by(
            "status",
            "1 for the status of the last result.",
            "status",
            lambda w: ((status, status == w.latest.result.status) for status in STATUSES),
        )
        yield self._by(
            "expected_error_ratio",
            "The relative error that an estimate states for itself.",
            "method",
            lambda w: ((method, estimate.rel_error) for method, estimate in w.latest.result.estimates.items()),
        )
        yield self._by(
            "condition_number",
            "Condition numbers of the matrices that the methods invert.",
            "matrix",
            lambda w: ((k, w.latest.result.health.get(f"condition_{k}")) for k in ("voltage", "current", "wcwf")),
        )
        for key, (name, text) in _HEALTH_GAUGES.items():
            yield _family(name, text, ["feeder"], [([w.name], w.latest.result.health.get(key)) for w in self._workers])
        yield self._each("admittance_change_ratio", "Change of Y since the result before.", lambda w: w.latest.change)
        yield _family("published_total", "Records written to Kafka.", [], [([], self._publisher.published)])
        yield _family("publish_errors_total", "Failed attempts to write to Kafka.", [], [([], self._publisher.errors)])

    def _each(self, name: str, text: str, value: Callable[[Worker], float | None]) -> Metric:
        return _family(name, text, ["feeder"], [([worker.name], value(worker)) for worker in self._workers])

    def _by(
        self, name: str, text: str, label: str, values: Callable[[Worker], Iterable[tuple[str, float | None]]]
    ) -> Metric:
        samples = [([worker.name, key], value) for worker in self._workers for key, value in values(worker)]
        return _family(name, text, ["feeder", label], samples)


def _family(name: str, text: str, labels: list[str], samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"streamid_{name}", text, labels=labels)
    for values, value in samples:
        if value is not None:
            family.add_metric(values, float(value))
    return family
