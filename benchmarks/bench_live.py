"""Whether the live page keeps up, and whether its memory grows: `field` on a case, in Chromium.

Memory is read after a garbage collection, at five times from a fifth of the run on. `behind` is how
far the clock that the page shows has trailed the wall clock, at worst.
"""

import argparse
import shutil
import threading
import time

import psutil
from playwright.sync_api import sync_playwright

from cosim import scenario
from cosim.live.server import Server
from cosim.live.session import Session

# Notes each new time on the page's clock, and how far that trails the wall clock.
WATCH = """() => {
  const [bar, seen] = [document.getElementById("progress"), { pictures: 0, behind: 0 }];
  let [last, began] = [bar.value, null];
  window.seen = seen;
  new MutationObserver(() => {
    if (bar.value === last) return;
    began ??= performance.now() / 1000 - last;
    seen.behind = Math.max(seen.behind, performance.now() / 1000 - began - last);
    seen.pictures += 1;
    last = bar.value;
  }).observe(bar, { attributes: true });
}"""


def measure(browser, case, duration, speed):
    keys = {"duration": duration + 1, "federates.grid.case": case, "federates.grid.events": []}
    with Session(scenario.read("field", keys), paused=True) as session, Server(session) as server:
        session.step()  # compiles
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(server.url)
        page.wait_for_selector("canvas", timeout=120_000)
        page.evaluate(WATCH)
        tools = page.context.new_cdp_session(page)
        session.set_speed(speed)
        session.pause(False)
        began, used = time.perf_counter(), time.process_time()
        thread = threading.Thread(target=session.run)
        thread.start()
        print(f"\n{case}\n  time (s)  page heap (MB)  page nodes  run (MB)", flush=True)
        for fifth in range(1, 6):
            while session.frame.time < fifth * duration / 5 and thread.is_alive():
                page.wait_for_timeout(200)
            now, run = session.frame.time, psutil.Process().memory_info().rss / 1e6
            tools.send("HeapProfiler.collectGarbage")
            heap = tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
            nodes = tools.send("Memory.getDOMCounters")["nodes"]
            print(f"  {now:8.0f}  {heap:14.2f}  {nodes:10}  {run:8.0f}", flush=True)
        thread.join()
        wall, used = time.perf_counter() - began, time.process_time() - used
        seen, simulated = page.evaluate("window.seen"), session.frame.time - 1
        print(
            f"  {session.episode.status}: {simulated / wall:.2f} times real time, "
            f"{simulated / used:.1f} simulated s per CPU s, {seen['pictures']} pictures, "
            f"at most {seen['behind']:.2f} s behind"
        )
        page.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["ieee39", "wecc"])
    parser.add_argument("--duration", type=float, default=600, help="simulated seconds")
    parser.add_argument("--speed", type=float, help="1 is real time; full speed if left out")
    options = parser.parse_args()
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        print("Skipped: Chromium is not installed.")
        return
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        for case in options.cases:
            measure(browser, case, options.duration, options.speed)
        browser.close()


if __name__ == "__main__":
    main()
