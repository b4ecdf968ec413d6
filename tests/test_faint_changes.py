"""Changes that single tuples barely show, and what months of changes do to the error bars."""

import pytest

from streamid.tracking import snapshot
from streamid.reporting.report import report
from streamid_sim.scenario import Impedance, Load, Switch
from support.feeds import DAY, HOUR, START, changes, fed, feed, honest, results, tracked, truth_at

LEAF, SHORT_TIE = ("b7", "b8"), ("b6", "b7")


def cigre(*steps, seed=1, **conditions):
    return feed("cigre_mv", every=60, transformer_class=0.5, junctions=True, seed=seed, scenario=steps, **conditions)


def branch(result, pair):
    return next(each for each in result.branches if (each.from_bus, each.to_bus) == pair)


def test_a_change_at_the_limit_of_one_tuple_stays_in_doubt_until_it_is_named():
    at = 3192
    source = cigre(Impedance(line=LEAF, factor=0.746, at=60 * at), seed=12)
    *before, last = results(source, [*range(at + 3, at + 15), at + 30])
    assert {result.status for result in before} == {"unreliable"}
    assert "changed b7–b8; or: b7.v is faulty" in before[-1].reasons[0]
    assert changes(last) == [([], [], [LEAF])]
    assert last.dropped.get("spike", 0) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_twice_the_smallest_change_is_seen_in_time_and_a_tenth_of_it_is_not(seed):
    at = 1440 + 400 * seed
    (result,) = results(cigre(seed=seed), [at - 1])
    pair, smallest = max((((b.from_bus, b.to_bus), b.smallest_change) for b in result.branches), key=lambda x: x[1])
    for share, seen in ((2, True), (0.1, False)):
        (later,) = results(cigre(Impedance(line=pair, factor=1 + share * smallest, at=60 * at), seed=seed), [at + 19])
        assert (later.status != "ok" or bool(later.events)) == seen


def test_a_line_that_could_change_unseen_is_named_beside_the_status():
    source = cigre(Switch(close=(SHORT_TIE,), at=0), Load(factor=0.03, at=3 * DAY))
    busy, idle = results(source, [2 * 1440 + 1200, 3 * 1440 + 100])
    assert (busy.status, idle.status) == ("ok", "ok")
    assert branch(idle, SHORT_TIE).smallest_change > 3 * branch(busy, SHORT_TIE).smallest_change
    assert idle.reasons[0].startswith("a large change of b6–b7")


def test_a_change_too_small_for_probation_is_named_from_the_stretches():
    line, at = ("b4", "b5"), 5 * 1440
    source = feed((6, 0, "lv"), every=60, scenario=(Impedance(line=line, factor=1.0013, at=60 * at),))
    (result,) = results(source, [at + 1440])
    assert changes(result) == [([], [], [line])]
    assert result.windows == at + 1440


def test_a_change_too_small_for_any_event_is_within_the_error_bars():
    at = 4 * 1440
    step = Impedance(line=LEAF, factor=1.012, at=60 * at)
    source = feed("cigre_mv", every=60, seed=1, junctions=True, profile="white", scenario=(step,))
    first, *later = results(source, range(at, at + 2 * 1440, 480), fed(source.buses, flush=False, accuracy_class=0.01))
    true = -(1 / source.y_at(60 * at)[source.buses.index("b7"), source.buses.index("b8")]).real
    assert abs(branch(first, LEAF).r_ohm - true) > 10 * branch(first, LEAF).r_sd
    for result in later:
        assert (result.status, result.events) == ("ok", [])
        assert abs(branch(result, LEAF).r_ohm - true) < 2 * branch(result, LEAF).r_sd
    assert "hint at a change of b7–b8" in later[0].reasons[0]


def test_a_long_doubt_between_a_line_and_a_sensor_costs_nothing_and_is_settled_later():
    source = cigre(Impedance(line=LEAF, factor=1.05, at=5 * DAY))
    soon, later = results(source, [5 * 1440 + 125, 5 * 1440 + 600])
    assert (soon.events, soon.windows > 5 * 1440) == ([], True)
    honest(soon, truth_at(source, soon), source.buses)
    assert changes(later) == [([], [], [LEAF])]
    assert abs(later.events[0].t - START - 5 * DAY) < HOUR


def test_a_short_tie_that_closes_again_has_the_impedance_it_had():
    source = cigre(Switch(close=(SHORT_TIE,), at=DAY, until=3 * DAY), Switch(close=(SHORT_TIE,), at=4 * DAY))
    feeder = tracked(source, DAY + 5 * 60)
    first = report(feeder.view())
    feeder = snapshot.restore(snapshot.save(tracked(source, 3.5 * DAY, 1445, feeder)), "test", feeder.setup.config)
    (second,) = results(source, [4 * 1440 + 3], feeder, first=int(3.5 * 1440))
    assert first.estimates["refined"].rel_error > 0.05
    assert len(second.events) == 3
    assert honest(second, truth_at(source, second), source.buses) < 0.01


def test_many_changes_teach_nothing_that_the_data_do_not_hold():
    """Not the sensors' mean error, nor how the charging is shared out, on which the weak lines depend."""
    network, opened, closed = (45, 3, "cable", 4, 0.2), (("b9", "b10"),), (("b10", "b40"),)
    steps = tuple(Switch(open=opened, close=closed, at=DAY + k * HOUR, until=DAY + (k + 0.5) * HOUR) for k in range(10))
    calm, busy = (feed(network, every=60, transformer_class=0.5, junctions=True, scenario=each) for each in ((), steps))
    (expected,), (result,) = (results(source, [1440 + 10 * 60]) for source in (calm, busy))
    assert len(result.events) == 20
    honest(result, busy.y, busy.buses)
    assert result.channels["b0.i"].ratio_sd == pytest.approx(expected.channels["b0.i"].ratio_sd, rel=0.06)
    for weak in (("b37", "b38"), ("b38", "b39")):  # on a spur that the switching does not touch
        assert branch(result, weak).r_sd > 0.9 * branch(expected, weak).r_sd


@pytest.mark.parametrize("wander", [3e-6, 1e-4])
def test_sensors_that_wander_raise_no_alarm_and_hide_no_switching(wander):
    step = Switch(open=(("b10", "b11"),), close=(("b11", "b21"),), at=2 * DAY)
    source = feed("ieee33", every=60, transformer_class=0.5, wander=wander, scenario=(step,))
    before, *after = results(source, [2 * 1440 + windows for windows in (-1, 60, 150, 600)])
    assert (before.events, before.windows) == ([], 2 * 1440 - 1)
    assert honest(before, source.y, source.buses) < 0.01
    for result in after:
        assert changes(result) == [(list(step.open), list(step.close), [])]
        honest(result, truth_at(source, result), source.buses)
