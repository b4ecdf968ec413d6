"""The status page and the report, in a real browser."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandapower
import pytest
from playwright.sync_api import expect, sync_playwright

from streamid.cli.results import report
from streamid.formats.result import Branch, Estimate, Result
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import random_feeder
from streamid_sim.scenario import Sensor
from support.feeds import HOUR, grid, payloads
from support.programs import Daemon, streamid, tool

MARKUP = "</script><img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
def page():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=tool("chromium"), args=QUIET) as browser,
    ):
        page, problems = browser.new_page(viewport={"width": 1400, "height": 1000}), []
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on(
            "request",
            lambda request: request.url.startswith(("http://127.0.0.1", "file:", "data:")) or problems.append(request),
        )
        expect.set_options(timeout=40_000)
        yield page
        assert problems == []


def test_the_live_page_from_collecting_to_a_wrong_model_with_markup_in_every_name(tmp_path, topics, page):
    net = random_feeder(8)
    net.bus["name"] = [f"<b>{k}" if k != 3 else MARKUP for k in range(8)]
    fault = Sensor(channel=f"{MARKUP}.i", fault="reversed", at=5 * HOUR)
    source = Feed(to_grid(net), Conditions(every=60, scenario=(fault,)))
    net.line.loc[2, "length_km"] *= 2
    pandapower.to_json(net, tmp_path / "model.json")
    stream = payloads(source, 6 * HOUR, concentrated=True)
    with Daemon(
        tmp_path,
        topics.create_input(),
        {MARKUP: {"buses": source.buses, "model": "model.json"}, "south": {"buses": ["a", "b"]}},
    ) as daemon:
        page.goto(daemon.url)
        expect(page.locator("#list tbody tr")).to_have_count(2)
        page.get_by_role("link", name=MARKUP).click()
        topics.send(MARKUP.encode(), stream[:5])
        expect(page.locator("h1")).to_have_text(f"{MARKUP} collecting")
        expect(page.locator(".reasons")).to_contain_text("too few windows: 3")
        expect(page.locator("#sensors tbody tr")).to_have_count(16)

        topics.send(MARKUP.encode(), stream[5:])
        expect(page.locator("#events")).to_contain_text(f"{MARKUP}.i is faulty (reversed)")
        expect(page.locator("#differences li")).to_have_count(1)
        for selector, count in (
            ("#network .bus", 8),
            (".bus.faulty", 1),
            (".branch.differs", 1),
            ("main img, main b", 0),
        ):
            expect(page.locator(selector)).to_have_count(count)
        assert page.locator("#history circle").count() > 3
        assert daemon.metric("model_differences") == 1

        page.get_by_role("button", name="R, Ω").click()
        resistances = [float(cell.split()[0]) for cell in page.locator("#lines td:nth-child(3)").all_inner_texts()]
        assert (len(resistances), resistances) == (7, sorted(resistances))
        before = page.evaluate("document.getElementById('heat').toDataURL()")
        page.get_by_role("button", name="map_lambda").click()
        assert page.evaluate("document.getElementById('heat').toDataURL()") != before
        (tmp_path / "result.json").write_text(daemon.get(f"/feeders/{page.url.partition('#')[2]}/estimate")[1])
    expect(page.locator("#link")).to_contain_text("No answer")

    streamid("report", tmp_path / "result.json")
    page.goto((tmp_path / "result.html").as_uri())
    expect(page.locator("h1")).to_have_text(f"{MARKUP} ok")
    expect(page.locator("#differences li")).to_have_count(1)


def test_at_330_buses_no_label_covers_another(tmp_path, page):
    network = grid((330, 7, "cable", 3))
    lines = [
        (network.buses[a], network.buses[b], 1 / line.series) for (a, b), line in network.lines.items() if line.closed
    ]
    branches = [Branch(a, b, z.real, z.imag, 1e-3, 1e-3, False) for a, b, z in lines]
    result = Result(
        feeder="large", nodes=network.buses, best="refined", estimates={"refined": Estimate(network.y, 0.01)}
    )
    (tmp_path / "r.json").write_bytes(replace(result, branches=branches).to_json())
    report(tmp_path / "r.json")
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator(".caution")).to_contain_text("do not act")
    boxes = page.locator("#network text").evaluate_all(
        "all => all.map(each => each.getBoundingClientRect()).map(r => [r.x, r.y, r.width, r.height])"
    )
    assert (len(boxes), page.locator("#network .branch").count()) == (330, 332)
    assert np.min(boxes, axis=0)[3] >= 11
    assert not any(abs(a[0] - b[0]) < max(a[2], b[2]) and abs(a[1] - b[1]) < a[3] for a, b in combinations(boxes, 2))
