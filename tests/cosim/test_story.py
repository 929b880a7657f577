"""Whether a run's report says what happened, and can be read in any window and in grey."""

import itertools

import numpy as np
import pytest

import cosim
from cosim import scenario
from cosim.charts import Chart
from cosim.report import figures, run_page, signals, timeline
from cosim.report.diagram import layout
from cosim.scenario.plan import Plan
from cosim.study.analysis.tables import Scores
from cosim.study.storage.store import Store

EVENTS = [
    {"at": 1, "fault": {"bus": 4, "duration": 0.05, "reactance": 0.1}},
    {"at": 2, "load": {"bus": 4, "change": -1.5}},
    {"at": 3, "trip": {"line": [26, 27]}},
    {"at": 3.5, "tap": {"line": [12, 11], "steps": 2}},
    {"at": 99, "trip": {"generator": 30}},
]
BIAS = {"kind": "bias", "target": "bus1?", "channels": "vm", "start": 4, "size": "1%"}
LARGE = BIAS | {"target": 19, "size": "30%", "start": 4.5}
CHANGES = {
    "duration": 6,
    "federates.grid.events": EVENTS,
    "federates.spoofer.enabled": False,
    "federates.liar": {"use": "attacker", "intercept": "pmu.frames", "attacks": [BIAS, LARGE]},
    "compare": {"clean": {"federates.liar.enabled": False}},
}


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    return cosim.run("demo", out=tmp_path_factory.mktemp("story") / "run", set=CHANGES)


def test_the_time_line_names_events_attacks_and_alarms_in_order(told):
    page = run_page.page(told)
    (table,) = page.sections[0].items
    texts = [row[2] for row in table.rows if row[1] not in ("Consequence", "Alarm")]
    assert texts[:5] == [
        "A fault at bus4 lasts 50 ms",
        "The load at bus4 falls by 150 MW",
        "The line 26-27 trips",
        "The tap of the line 12-11 is moved by +2",
        "bias on bus10, bus11, bus12 and 7 more (channels vm, size 1 %)",
    ]
    assert any(row[1] == "Alarm" and "blames" in row[2] for row in table.rows)
    assert any("mHz" in row[2] for row in table.rows)
    times = [float(row[0]) for row in table.rows]
    assert times == sorted(times) and times[-1] <= 6
    charts = {i.title: i for s in page.sections for i in s.items if isinstance(i, Chart)}
    shapes = charts["True frequency"].layout["shapes"]
    assert [shape["x0"] for shape in shapes if shape["name"] == "event"] == [1, 2, 3, 3.5]
    assert charts["The taps that moved most"].traces[0]["y"][-1] == 2
    assert [one.time for one in timeline.moments(told) if one.kind == "Attack"] == [4, 4.5]


def test_a_score_chart_names_the_attacked_target_that_scores_highest(told):
    names = [trace["name"] for trace in signals.score_chart(told, "detector").traces]
    assert names[0] == "bus19" and {"highest of the other attacked", "alarm"} <= set(names)


def test_a_variant_says_which_it_is(told):
    page = run_page.page(cosim.load(told.folder / "variants" / "clean"))
    assert (page.title, page.subtitle) == (
        "demo: clean",
        'The variant "clean", with liar.enabled = false',
    )


@pytest.mark.parametrize("case", ["rts24", "ieee39", "kundur"])
def test_no_line_passes_through_a_bus_that_it_does_not_join(case):
    plan = Plan(
        scenario.read({"duration": 1, "federates": {"grid": {"use": "andes", "case": case}}})
    )
    network = plan.streams["grid.buses"].meta["network"]
    ends = tuple((branch["from_bus"], branch["to_bus"]) for branch in network["branches"])
    at = {
        bus: np.array(xy)
        for bus, xy in layout(tuple(b["name"] for b in network["buses"]), ends).items()
    }
    radius = 0.3 / np.sqrt(max(len(at), 20))  # of a bus in the live view
    for (one, other), bus in itertools.product(ends, at):
        line = np.linspace(at[one], at[other], 50)
        assert bus in (one, other) or np.linalg.norm(line - at[bus], axis=1).min() > radius


def test_lines_of_a_figure_differ_in_grey_and_its_axis_says_more_than_a_unit():
    chart = Chart("Wait", "ms")
    for name in "abcde":
        chart.line([0, 1], [0, 1], name, dash="dash" if name == "b" else "solid")
    (axes,) = figures.figure(chart).axes
    assert len({str(line._unscaled_dash_pattern) for line in axes.lines}) == 5
    assert axes.get_ylabel() == "Wait (ms)"


@pytest.mark.slow
def test_a_report_offers_no_way_out_links_its_variants_and_fits_a_narrow_window(told, browse):
    page = browse(told.folder / "report.html")
    page.wait_for_selector(".modebar-btn", state="attached")
    offered = page.locator(".modebar-btn").evaluate_all("all => all.map(b => b.dataset.title)")
    assert len(set(offered)) == 4 and not any(
        "hare" in title or "loud" in title for title in offered
    )
    assert page.locator("a[href^=http]").count() == 0
    ticks = page.locator("figure:has(h3:text-is('detector')) .ytick").all_text_contents()
    assert len(set(ticks)) == len(ticks) > 2
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_selector(".modebar-btn", state="detached")
    heights = page.locator(".nsewdrag").evaluate_all(
        "all => all.map(p => +p.getAttribute('height'))"
    )
    assert min(heights) > 180
    assert not page.locator("figure:has(table)").evaluate_all(
        "all => all.some(f => f.scrollWidth > f.clientWidth)"
    )
    page.click("nav a:text-is('clean')")
    page.wait_for_selector("h1:text-is('demo: clean')")
    page.click("nav a:text-is('demo')")
    page.wait_for_selector("h1:text-is('demo')")


@pytest.mark.slow
def test_a_studys_figures_follow_it_and_its_page_fits_a_narrow_window(tmp_path, cli, browse):
    sweep = {"federates.spoofer.attacks[0].goal": ["30 us", "500 us"]}
    keys = {"scenario": "demo", "seeds": 2, "twins": True, "sweep": sweep}
    keys["set"] = {"duration": 70, "exchange": 35, "federates.grid.rate": 10}
    study = cosim.batch(keys, out=tmp_path / "study", workers=1)
    cli("report", study.folder, "--figures", "pdf")
    figures = study.folder / "figures"
    assert (figures / "roc.pdf").is_file() and (figures / "share-detected.pdf").is_file()
    before = (figures / "method.tex").read_text()
    cosim.batch(keys | {"seeds": 3}, out=study.folder, workers=1)
    assert (figures / "method.tex").read_text() != before and (figures / "roc.pdf").is_file()
    scores = Scores(Store(study.folder, cosim.load(study.folder).summary))
    (curve,) = scores.delay_curves().values()
    rates, _, delays = np.transpose(curve)
    assert (np.diff(rates) >= 0).all() and (np.diff(delays) <= 0).all()
    page = browse(study.folder / "report.html")
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 390")
