"""`cosim run --live`, and its page in a real browser."""

import os
import signal
import subprocess

import pytest

import cosim
from cosim.live.server import Server

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror="alert(1)"></script><b>bold</b>'


@pytest.fixture
def start(command, tmp_path):
    """Start the command, paused, and return its process and its address."""
    processes = []

    def start(*arguments, report="--no-report"):
        line = [command, "run", *arguments, "--live", "--paused", report, "--out", "live"]
        processes.append(subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True))
        return processes[-1], processes[-1].stdout.readline().split()[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def step(page, first, last):
    for time in range(first, last + 1):
        page.click("#step")
        page.wait_for_selector(f"#clock:text-matches('^{time} of')")


def test_a_pmu_that_is_spoofed_by_clicking_is_blamed_and_the_run_repeats(
    start, visit, repeats, tmp_path
):
    process, url = start("field")
    page = visit(url)
    step(page, 1, 3)
    page.click(".bus[data-part=bus4]")
    page.wait_for_selector("#action[data-part=bus4]")
    page.select_option("#action", "Attack gps.reference: time-shift")
    page.fill("[name=goal]", "500 MW")
    page.click("#start")
    page.wait_for_selector(
        "[name=goal] + .problem:text-matches('^expected a value in s, but this')"
    )
    page.wait_for_selector("#start:focus")
    page.click(".bus[data-part=bus4]")
    assert page.input_value("[name=goal]") == "500 MW"
    assert page.locator(".attacked.bus, .blamed.bus").count() == 0
    page.fill("[name=goal]", "500 us")
    page.click("#start")
    page.wait_for_selector("#items :text('time-shift on bus4 (goal 500 µs)')")
    page.click(".branch[data-part=line26_27] .arrow")
    page.wait_for_selector("#action[data-part=line26_27]")
    page.select_option("#group", "Event in grid")
    page.click("#start")
    page.wait_for_selector("#items :text('line26_27 trips')")
    step(page, 4, 4)
    page.wait_for_selector(".branch.open[data-part=line26_27]", state="attached")
    page.click("#items li:has-text('line26_27') button")
    page.wait_for_selector("#items :text('line26_27 is reclosed')")
    step(page, 5, 5)
    page.wait_for_selector("#events :text('line26_27 is reclosed')")
    page.select_option("#speed", "10")
    page.click("#play")
    page.wait_for_selector(".bus.attacked.blamed[data-part=bus4]")
    page.wait_for_selector("#events :text('detector blames bus4')")
    page.click("#finish")
    page.wait_for_selector("#notice:has-text('The results are in')")
    assert process.wait(120) == 0

    result = cosim.load(tmp_path / "live")
    assert ("bus4", 3.0) in [(attack.target, attack.start) for attack in result.attack_intervals]
    assert "bus4" in [alarm.target for alarm in result.alarm_intervals]
    assert result.summary["name"] == "field"
    repeats(result)


def test_users_text_stays_text_and_fits_a_narrow_window(session, visit, root, tmp_path):
    data = root / "tests" / "grids" / "data"
    raw = (data / "valley.raw").read_bytes().replace(b"'TOWN'", b"'<script>'")
    (tmp_path / "case.raw").write_bytes(raw)
    grid = {"use": "andes", "case": tmp_path / "case.raw", "dynamics": data / "valley.dyr"}
    grid["events"] = [{"at": 0.5, "load": {"bus": "<script>", "change": "1 MW"}}]
    live = session({"description": MARKUP, "duration": 5, "federates": {"grid": grid}}, until=1)
    with Server(live) as server:
        page = visit(server.url, width=380)
        page.click(".bus[data-part=bus40]")
        page.wait_for_selector("#facts:has-text('bus40 · <script>')")
        assert page.inner_text("#description") == MARKUP
        for where in ("#items", "#events"):
            assert "at <script>" in page.inner_text(where)
        assert page.locator("body script, body img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        page.locator("#events").scroll_into_view_if_needed()
        assert page.evaluate("scrollY") > 300
        assert all(
            0 <= page.locator(kept).bounding_box()["y"] < 100 for kept in ("#clock", "#play")
        )
        page.close()


def test_a_cascade_is_told_from_the_hidden_flow_to_the_load_that_is_lost(session, visit):
    live = session("scada", until=92)
    with Server(live) as server:
        page = visit(server.url)
        page.wait_for_selector("#lost:has-text('364 MW of load lost')")
        assert page.input_value("#part") == "line8_10"
        assert all(
            word in page.inner_text("#signals") for word in ("MW", "rating", "true", "reported")
        )
        for mark in ("dead", "shed"):
            marked = page.locator(f".bus.{mark}").evaluate_all(
                "all => all.map(b => b.dataset.part)"
            )
            assert marked == ["bus7", "bus8"]
        events = page.inner_text("#events")
        assert "line8_10 opened (overload)" in events and events.count("(shedding at") == 3
        times = [float(text.split()[0]) for text in page.locator("#events time").all_inner_texts()]
        assert times == sorted(times, reverse=True)
        page.close()


def test_a_flood_and_a_cut_are_started_by_hand_and_drawn_over_the_grid(start, visit):
    _, url = start("flood", "--set", "federates.intruder.attacks[0].start=80")
    page = visit(url)
    page.click(".router[data-part=centre]")
    page.wait_for_selector("#action[data-part=centre]")
    page.fill("[name=rate]", "150 Mb/s")
    page.click("#start")
    page.wait_for_selector("#items :text('rate 150 Mb/s')")
    page.select_option("#part", "bus1-bus2")
    page.wait_for_selector("#action[data-part=bus1-bus2]")
    page.click("#start")
    page.wait_for_selector("#items :text('cut on bus1, bus2')")
    step(page, 1, 2)
    page.wait_for_selector(".link.flooded.queued[data-part=centre-core]", state="attached")
    page.wait_for_selector(".link.cut[data-part=bus1-bus2]", state="attached")
    assert (
        page.locator("#diagram .link.time").count() == 40
    )  # a tree to 39 buses, by way of the core
    page.close()


def test_a_power_needs_its_unit_and_a_list_or_a_pattern_is_typed_plainly(start, visit):
    _, url = start("demo")
    page = visit(url)
    page.click(".bus[data-part=bus4]")
    page.wait_for_selector("#action[data-part=bus4]")
    for typed, listed in (("4, 14", "on 4, 14"), ("*", "on *")):
        page.select_option("#group", "Attack gps.reference")
        page.fill("[name=target]", typed)
        page.fill("[name=goal]", "1 us")
        page.click("#start")
        page.wait_for_selector(f"#items :text('{listed}')")
    page.select_option("#group", "Event in grid")
    page.select_option("#action", "Event in grid: load")
    page.fill("[name=change]", "100")
    page.click("#start")
    page.wait_for_selector("[name=change] + .problem:has-text('100 MW')")
    assert "rises" not in page.inner_text("#items")
    page.close()


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot suspend a process by a signal")
def test_every_tab_hears_of_a_stall_and_gets_the_ending_with_its_report(start, visit):
    process, url = start("agc-load-step", "--set", "exchange=1", report="--report")
    tabs = [visit(url), visit(url, width=375)]
    step(tabs[0], 1, 1)
    process.send_signal(signal.SIGSTOP)
    for tab in tabs:
        tab.wait_for_selector("#notice:has-text('may be suspended')")
    process.send_signal(signal.SIGCONT)
    tabs[1].wait_for_selector("#notice", state="hidden")
    tabs[0].click("#finish")
    assert process.wait(120) == 0
    for tab in tabs:
        tab.wait_for_selector("#notice:has-text('The results are in')")
        assert tab.locator("figcaption select").first.is_disabled()
    with tabs[1].expect_popup() as opened:
        tabs[1].click("#report")
    opened.value.wait_for_selector(".chart .main-svg")


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_keeps_the_results(start, tmp_path):
    process, _ = start("agc-load-step")
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 130
    assert cosim.load(tmp_path / "live").summary["simulated_s"] > 0


def test_a_run_that_nobody_watches_ends_and_a_taken_folder_is_refused_at_once(cli, tmp_path):
    arguments = ["run", "agc-load-step", "--live", "--no-report", "--out", "live"]
    cli(*arguments, "--set", "duration=1")
    assert cosim.load(tmp_path / "live").status == "completed"
    refused = cli(*arguments, code=2)
    assert "--overwrite" in refused.stderr and "http" not in refused.stdout


def test_a_federate_that_fails_ends_the_run_and_what_was_recorded_is_kept(cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "from cosim import Federate\n"
        "class Brittle(Federate):\n"
        "    def step(self):\n"
        "        assert self.window.end < 0.5, 'worn out'\n"
    )
    own = ["--set", "federates.own.use=./own.py:Brittle"]
    assert "worn out" in cli("run", "agc-load-step", "--live", "--out", "live", *own, code=1).stderr
    assert cosim.load(tmp_path / "live").status == "failed"
    assert (tmp_path / "live" / "report.html").is_file()
