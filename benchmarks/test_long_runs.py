"""Statistical checks that take too long for the tests. `make bench` runs them first."""

from dataclasses import replace

import numpy as np

from streamid import snapshot
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.scoring import score
from support.feeds import DAY, fed, grid, pushed
from support.outdoors import check, identified, outdoors
from support.sparse import estimated, recorded


def test_error_bars_cover_and_are_not_padded():
    deviations = []
    for seed in range(9):
        source = outdoors((12, seed, ("overhead", "cable", "lv")[seed % 3]), seed=seed)
        deviations += [score(identified(source, 2 * DAY), source).deviations]
    deviations = np.abs(np.concatenate(deviations))
    assert np.mean(deviations < 1.96) > 0.9
    assert (np.sqrt(np.mean(deviations**2, axis=0)) > 0.6).all()


def test_they_do_so_between_few_meters():
    runs = [recorded(network=(30, seed), seed=seed, meters=8) for seed in range(8)]
    deviations = np.concatenate([score(estimated(*run), run[0]).deviations for run in runs])
    assert np.mean(np.abs(deviations) < 1.96) > 0.9
    assert np.sqrt(np.mean(deviations**2)) > 0.6


def test_seasons_are_no_event_and_the_state_does_not_grow():
    source = Feed(grid((6, 0)), outdoor_conditions(every=300, step=300, outdoors=replace(OUTDOORS, seasonal_swing=15)))
    feeder, sizes = fed(source.buses, flush=False, window="5m"), []
    for block in source.blocks(150 * DAY):
        pushed(feeder, block)
        sizes.append(len(snapshot.save(feeder)))
    result = report(feeder.view())
    assert result.events == []
    check(result, source)
    assert max(sizes[2:]) < 1.1 * sizes[1]
