"""The status page and the report, in a real browser."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandapower
import pytest
from playwright.sync_api import expect, sync_playwright

from streamid.cli.results import report
from streamid.formats.result import Branch, Difference, Estimate, OperatingPoint, Period, Result, Section
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import random_feeder
from streamid_sim.scenario import Sensor
from support import three_phase
from support.feeds import DAY, HOUR, START, grid, payloads
from support.programs import Daemon, free_port, streamid, tool
from support.sparse import RECLOSERS, estimated, recorded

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
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.set_viewport_size({"width": 1400, "height": 1000})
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
        topics.send(MARKUP.encode(), stream[:20])
        expect(page.locator(".reasons")).to_contain_text("messages [late]")
        expect(page.locator("#link")).to_have_text("live")
        (tmp_path / "result.json").write_text(daemon.get(f"/feeders/{page.url.partition('#')[2]}/estimate")[1])
    expect(page.locator("#link")).to_contain_text("No answer")

    streamid("report", tmp_path / "result.json")
    page.goto((tmp_path / "result.html").as_uri())
    expect(page.locator("h1")).to_have_text(f"{MARKUP} ok")
    expect(page.locator("#differences li")).to_have_count(1)


def test_the_page_is_not_live_while_the_broker_is_down(tmp_path, topics, page):
    with Daemon(tmp_path, topics, {"north": {"buses": ["a", "b"]}}, bootstrap=f"127.0.0.1:{free_port()}") as daemon:
        page.goto(daemon.url)
        expect(page.locator("#link")).to_contain_text("No answer from the broker")
        expect(page.locator(".reasons")).to_contain_text("no answer from Kafka")


def star(phases=None):
    """Three loaded buses around a hidden junction, and an unloaded end whose name looks like a junction's."""
    hidden, end = f"junction a/{MARKUP}/c", "junction 7"
    values = [[[each]] if phases else each for each in (0.5, 0.25, 0.01, 0.01)]
    suffix, pairs = ".a" if phases else "", [("a", hidden), (MARKUP, hidden), ("c", hidden), ("c", end)]
    return Result(
        feeder="star",
        nodes=[bus + suffix for bus in ("a", MARKUP, "c")],
        status="ok",
        operating_point={
            bus + suffix: OperatingPoint(7e3, p, 0) for bus, p in {"a": 2, MARKUP: -1, "c": -1, end: 0}.items()
        },
        branches=[
            Branch(*pair, *values, False, phases, smallest_change=0.1) for pair in combinations(("a", MARKUP, "c"), 2)
        ],
        sections=[
            Section(*pair, *values, False, phases, smallest_change=limit)
            for pair, limit in zip(pairs, (0.04, 0.2, 3, None), strict=True)
        ],
        period=Period(START, START + 3 * DAY),
        differences=[Difference("impedance", ("a", "c"), ["line 1"], 9, "line 1 is off")],
    )


def show(page, folder, document):
    (folder / "r.json").write_bytes(document)
    report(folder / "r.json")
    page.goto((folder / "r.html").as_uri())


@pytest.mark.parametrize("phases", [None, "a"])
def test_sections_meet_at_a_hidden_junction(tmp_path, page, phases):
    show(page, tmp_path, star(phases).to_json())
    expect(page.locator("#network text")).to_have_count(4)
    expect(page.locator("#network text", has_text="junction 7")).to_have_count(1)
    expect(page.locator(".hidden-junction")).to_have_text([f"junction a/{MARKUP}/c"])
    expect(page.locator("#network .branch")).to_have_count(4)
    assert [tip[0] for tip in page.locator(".branch.differs").all_text_contents()] == ["a", "c"]
    expect(page.locator("#lines th").last).to_have_text("Detection limit")
    expect(page.locator("#lines td:last-child")).to_have_text(["4 %", "20 %", "over 100 %", "–"])
    expect(page.locator("main")).to_contain_text("mean over the 3 days from 2026-01-01 00:00 to 2026-01-04 00:00 UTC")
    expect(page.locator("main")).to_contain_text("Small black dot: a junction without a meter")
    expect(page.locator("main img")).to_have_count(0)
    assert page.locator("[data-scroll=lines]").evaluate("box => box.scrollWidth <= box.clientWidth")


def test_the_level_and_the_load_are_shown_and_zero_has_no_sign(tmp_path, page):
    sections = [Section("a", "c", -1e-5, -0.5, 0.01, 0.01, False)]
    show(page, tmp_path, replace(star(), sections=sections, voltage_level_v=20_001, total_load_w=1.5e6).to_json())
    expect(page.locator("#level")).to_contain_text("20,000 V line to line, and the mean total load is 1.5 MW")
    expect(page.locator("#lines td:nth-child(3)")).to_have_text("0.000 ± 0.010")
    expect(page.locator("#lines td:nth-child(4)")).to_have_text("-0.500 ± 0.010")


def test_each_kind_of_meter_has_its_mark(tmp_path, page):
    source, record = recorded(through=RECLOSERS, meters=("b9", "b24"))
    show(page, tmp_path, estimated(source, record, b9={"injection": "unmetered"}).to_json())
    for kind, names in {"source": ["b0"], "through": RECLOSERS, "injection": ["b24"], "voltage": ["b9"]}.items():
        assert set(page.locator(f"#network .bus.{kind} text").all_text_contents()) == set(names)
    expect(page.locator(".hidden-junction")).to_have_count(1)
    expect(page.locator("main")).to_contain_text("Square: a meter of the current in the line")
    expect(page.locator("main")).to_contain_text("% of the load unmetered")


@pytest.mark.parametrize("older", [True, False])
def test_a_result_without_sections_shows_its_branches(tmp_path, page, older):
    document = json.loads(star().to_json(omit=["sections"]))
    if older:
        document = {key: each for key, each in document.items() if key not in ("sections", "period")} | {"omitted": []}
    show(page, tmp_path, json.dumps(document).encode())
    for selector, count in (("#lines tbody tr", 3), (".branch", 3), (".branch.differs", 1), (".hidden-junction", 0)):
        expect(page.locator(selector)).to_have_count(count)
    text = page.locator("main").inner_text()
    assert ("15 windows" in text, "mean over" in text, "without its sections" in text) == (older, not older, not older)


def test_at_330_buses_no_label_covers_another(tmp_path, page):
    network = grid((330, 7, "cable", 3))
    lines = [
        (network.buses[a], network.buses[b], 1 / line.series) for (a, b), line in network.lines.items() if line.closed
    ]
    branches = [Branch(a, b, z.real, z.imag, 1e-3, 1e-3, False) for a, b, z in lines]
    result = Result(
        feeder="large", nodes=network.buses, best="refined", estimates={"refined": Estimate(network.y, 0.01)}
    )
    show(page, tmp_path, replace(result, branches=branches).to_json())
    expect(page.locator(".caution")).to_contain_text("do not act")
    boxes = page.locator("#network text").evaluate_all(
        "all => all.map(each => each.getBoundingClientRect()).map(r => [r.x, r.y, r.width, r.height])"
    )
    assert (len(boxes), page.locator("#network .branch").count()) == (330, 332)
    assert np.min(boxes, axis=0)[3] >= 11
    assert not any(abs(a[0] - b[0]) < max(a[2], b[2]) and abs(a[1] - b[1]) < a[3] for a, b in combinations(boxes, 2))


def test_a_regulator_and_a_switch_from_the_broker_to_the_page_and_the_metrics(tmp_path, topics, page):
    source = three_phase.feed("village")
    settings = three_phase.settings(source) | {"model": str(three_phase.FEEDERS / "village.dss")}
    settings |= {f"bus.{bus}.{key}": value for bus, own in settings.pop("bus").items() for key, value in own.items()}
    with Daemon(tmp_path, topics.create_input(), {"village": settings}) as daemon:
        topics.send(b"village", payloads(source, 8 * HOUR, concentrated=True, three_phase=True))
        page.goto(daemon.url)
        expect(page.locator("main")).to_contain_text("No difference beyond the error bars")
        for selector in (".branch.regulator", ".branch.transformer", ".branch.switch:not(.doubtful)"):
            expect(page.locator(selector)).to_have_count(1)
        expect(page.locator("#lines")).to_contain_text("regulator, now at a 1.0")
        expect(page.locator("#lines")).not_to_contain_text("NaN")
        assert 1.01 < daemon.metric("regulator_ratio", bus="boost", phase="a") < 1.1
