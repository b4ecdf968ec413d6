"""The section of one feeder, with its buses and channels."""

from collections import Counter
from typing import Annotated, Literal

import msgspec

from streamid.config.checks import Section, require
from streamid.durations import Duration
from streamid.errors import quoted

MOST_NODES = 600
AccuracyClass = Annotated[float, msgspec.Meta(ge=0, le=10)]
Noise = Annotated[float, msgspec.Meta(gt=0, le=1)]
Terms = str | tuple[str, ...] | None
UNITS = {"V": 1.0, "kV": 1e3, "A": 1.0, "kA": 1e3}


def key_of(kind: str, phase: str) -> str:
    """A bus's key for `v`, `i` or `through` in one phase, or without a phase."""
    return f"{kind}_{phase}" if phase and len(kind) > 1 else kind + phase


_KEYS = {kind: [key_of(kind, phase) for phase in ("", *"abc")] for kind in ("v", "i", "through")}


class ChannelConfig(Section, frozen=True, kw_only=True):
    unit: Literal["V", "kV", "A", "kA"] = "V"
    angle_unit: Literal["deg", "rad"] | None = None
    ratio: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 1
    shift_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0
    line_to_line: bool = False
    accuracy_class: AccuracyClass | None = None
    noise: Noise | None = None


class BusConfig(Section, frozen=True, kw_only=True):
    v: Terms = None
    va: Terms = None
    vb: Terms = None
    vc: Terms = None
    i: Terms = None
    ia: Terms = None
    ib: Terms = None
    ic: Terms = None
    through: Terms = None
    through_a: Terms = None
    through_b: Terms = None
    through_c: Terms = None
    injection: Literal["metered", "none", "unmetered"] = "metered"
    phases: Literal["a", "b", "c", "ab", "ac", "bc", "abc"] | None = None
    nominal_kv: Annotated[float, msgspec.Meta(gt=0, le=2000)] | None = None
    shift_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0
    regulated_from: str | None = None
    model_bus: str | None = None

    def __post_init__(self) -> None:
        for kind, (whole, *each) in _KEYS.items():
            for key, phase in zip((whole, *each), ("", *"abc"), strict=True):
                if key in self.named:
                    terms = self.terms(key)
                    require(bool(terms) and all(name for _, name in terms), key, "a channel, or a list of them")
                    require(not phase or whole not in self.named, key, f"either {whole} or one channel for each phase")
                    require(phase in self.wired, key, f"only the bus's phases, which are {self.wired}")
                    require(
                        kind != "i" or self.injection == "metered",
                        key,
                        f"no current, with injection = {self.injection!r}",
                    )
            for phase in self.wired if set(each) & set(self.named) else "":
                require(
                    key_of(kind, phase) in self.named, key_of(kind, phase), "a channel for each of the bus's phases"
                )

    @property
    def named(self) -> list[str]:
        return [key for keys in _KEYS.values() for key in keys if getattr(self, key) is not None]

    @property
    def has_through(self) -> bool:
        return any(getattr(self, key) is not None for key in _KEYS["through"])

    @property
    def current(self) -> str | None:
        """The kind of key that gives the bus's entry of I. A through current includes the injection."""
        return "through" if self.has_through else "i" if self.injection == "metered" else None

    @property
    def wired(self) -> str:
        return self.phases or "".join(phase for phase in "abc" if getattr(self, f"v{phase}")) or "abc"

    def terms(self, key: str) -> list[tuple[int, str]]:
        """The signed channels of a key such as `ia`."""
        given = getattr(self, key) or ()
        names = (name.strip() for name in ((given,) if isinstance(given, str) else given))
        return [(-1 if name[:1] == "-" else 1, name[1:].strip() if name[:1] in "+-" else name) for name in names]


class FeederConfig(Section, frozen=True, kw_only=True):
    buses: tuple[str, ...]
    window: Duration = Duration(60)
    lateness: Duration = Duration(2)
    jitter: Duration = Duration(0.002)
    estimate_every: Duration = Duration(900)
    half_life: Duration | None = None
    rank: Annotated[int, msgspec.Meta(ge=1)] | None = None
    postfilter: Literal["auto", "always", "never"] = "auto"
    tracking: bool = True
    model: str | None = None
    phases: Literal["positive", "abc"] = "positive"
    angle_unit: Literal["deg", "rad"] = "deg"
    accuracy_class: AccuracyClass = 0.5
    noise: Noise | None = None
    bus: dict[str, BusConfig] = msgspec.field(default_factory=dict)
    channels: dict[str, ChannelConfig] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        require(len(self.buses) >= 2, "buses", "at least two buses")
        for bus, count in Counter(self.buses).items():
            require(bool(bus) and bus.isprintable(), "buses", f"printable names, got {quoted(bus)}")
            require(count == 1, "buses", f"each bus once, but {quoted(bus)} is listed {count} times")
        nodes = len(self.nodes)
        require(nodes <= MOST_NODES, "buses", f"at most {MOST_NODES} nodes, got {nodes}")
        require(0.001 <= self.window <= 86400, "window", "between 1ms and 1d")
        require(self.lateness <= 1000 * self.window + 10, "lateness", "at most 1,000 windows")
        require(self.estimate_every > 0, "estimate_every", "more than 0s")
        require(self.half_life is None or self.half_life >= 10 * self.window, "half_life", "at least ten windows")
        require((self.rank or 0) <= nodes, "rank", f"at most the number of nodes, {nodes}")
        is_balanced = self.model and not self.model.lower().endswith(".dss")
        require(not is_balanced or self.phases != "abc", "model", "an OpenDSS model (.dss), with phases = 'abc'")
        self._check_buses()
        self._check_regulators()

    def _check_buses(self) -> None:
        for bus, own in self.bus.items():
            require(bus in self.buses, f"bus.{bus}", "a bus that is listed in buses")
            if self.phases == "abc":
                require(
                    own.v is own.i is own.through is None, f"bus.{bus}", "a channel for each phase, with phases = 'abc'"
                )
                require(not own.shift_deg, f"bus.{bus}.shift_deg", "no phase shift, with phases = 'abc'")
        rated = any(own.nominal_kv for own in self.bus.values())
        known = set()
        for bus in self.buses:
            own = self.of(bus)
            require(bool(own.nominal_kv) == rated, f"bus.{bus}.nominal_kv", "a value for every bus, or for none")
            known |= {f"{bus}.{kind}{phase}" for kind in "vi" for phase in ("", *own.wired)}
            known |= {name for key in own.named for _, name in own.terms(key)}
        require(any(self.of(bus).current for bus in self.buses), "bus", "at least one metered injection")
        everywhere = all(self.of(bus).has_through for bus in self.buses)
        require(not everywhere, "bus", "a bus without `through`: the source's current is its `i`")
        for name in self.channels:
            require(name in known, f"channels.{name}", "a channel that a bus uses, in quotes if it has a dot")

    def _check_regulators(self) -> None:
        for near, far in self.regulators:
            key, a, b = f"bus.{far}.regulated_from", self.of(near), self.of(far)
            require(near in self.buses, key, f"a bus that is listed in buses, got {quoted(near)}")
            require(
                set(b.wired) <= set(a.wired), key, f"a bus with the phases {b.wired}, but {quoted(near)} has {a.wired}"
            )
            is_level = (a.nominal_kv, a.shift_deg) == (b.nominal_kv, b.shift_deg)
            require(is_level, key, "a bus with the same nominal_kv and shift_deg")
            before: str | None = near
            for _ in self.regulators:
                require(before != far, key, "the bus on the source's side, but this one is regulated from itself")
                before = self.of(before or "").regulated_from

    @property
    def regulators(self) -> list[tuple[str, str]]:
        """The bus on the source's side of each, and the bus that it feeds."""
        return [(near, bus) for bus in self.buses if (near := self.of(bus).regulated_from) is not None]

    @property
    def model_buses(self) -> dict[str, str]:
        """For each bus that the planning model calls otherwise, its name there."""
        return {bus: own.model_bus for bus, own in self.bus.items() if own.model_bus is not None}

    def of(self, bus: str) -> BusConfig:
        return self.bus.get(bus, _PLAIN_BUS)

    def phases_of(self, bus: str) -> tuple[str, ...]:
        """The bus's nodes: its phases, or one without a name."""
        return tuple(self.of(bus).wired) if self.phases == "abc" else ("",)

    @property
    def nodes(self) -> list[str]:
        return [f"{bus}.{phase}" if phase else bus for bus in self.buses for phase in self.phases_of(bus)]

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The entries of Z = (I, V), under their default names."""
        return tuple(f"{bus}.{kind}{phase}" for kind in "iv" for bus in self.buses for phase in self.phases_of(bus))


_PLAIN_BUS = BusConfig()
