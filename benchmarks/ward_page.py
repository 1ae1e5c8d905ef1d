"""What the ward page costs with many simulated residents, and what it takes from ingest.

    python -m benchmarks.ward_page [--residents 500] [--pages 5]

It runs the real service with its default scorers, and needs the development packages and Chromium.
"""

import argparse
import os
import threading
import time
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import httpx
import numpy as np

from ingest.messages.epochs import message_body
from ingest.messages.fields import epochs_topic
from sleepward.demo.simulator import simulated_ward
from tests.support.browser import chromium
from tests.support.servers import Service, wait_for

WARD = "/api/v1/page/ward"
POLL_SECONDS = 2
ROUND_SECONDS = 2 * 3600
ROUNDS = 12

STRIPS_SHOWN = "(n) => document.querySelectorAll('.strip > svg[role]').length >= n"
# Types in the search box, and waits for the next frame.
SEARCH = """async (text) => {
  const box = document.getElementById("search");
  box.value = text;
  box.dispatchEvent(new Event("input"));
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
}"""


def cpu_seconds(service):
    metrics = service.http.get("/metrics").text
    return float(metrics.split("\nprocess_cpu_seconds_total ")[1].split()[0])


class Wearables:
    """The simulated ward's residents, many times over."""

    def __init__(self, service, residents):
        self.service, self.residents = service, residents
        self.ward = simulated_ward(ZoneInfo("UTC"), int(time.time()))
        self.sent_until = int(time.time()) // 60 * 60 - ROUNDS * ROUND_SECONDS - 240

    def next_messages(self, seconds):
        start, self.sent_until = self.sent_until, self.sent_until + seconds
        body = cache(lambda n: message_body(self.ward[n].epochs(start, start + seconds), 80))
        return [
            (epochs_topic("home", f"w{n}"), body(n % len(self.ward))) for n in range(self.residents)
        ]

    def backlog(self):
        """Epochs stored a second."""
        epochs, messages = self.residents * ROUND_SECONDS // 60, self.next_messages(ROUND_SECONDS)
        wanted, began = self.service.metric("epochs_stored_total") + epochs, time.monotonic()
        self.service.publish(messages)
        while self.service.metric("epochs_stored_total") < wanted:
            time.sleep(0.25)
        return epochs / (time.monotonic() - began)

    def live_minute(self):
        """The service's share of a core, and its mean lag from message to commit in seconds."""
        names = ("provisional_lag_seconds_sum", "provisional_lag_seconds_count")

        def readings():
            lags = map(self.service.metric, names)
            return np.array([time.monotonic(), cpu_seconds(self.service), *lags])

        before, messages = readings(), self.next_messages(60)
        for second in range(60):
            self.service.publish(messages[second::60])
            time.sleep(max(0, before[0] + second + 1 - time.monotonic()))
        seconds, cpu, lag, count = readings() - before
        return cpu / seconds, lag / count


@contextmanager
def open_pages(service, pages):
    """Polls as that many pages do. Yields a list that fills with (seconds, bytes)."""
    polls, stop = [], threading.Event()
    start = service.http.get(WARD).json()["version"] if pages else ""

    def poll(number):
        version = start
        stop.wait(number * POLL_SECONDS / pages)
        with httpx.Client(base_url=service.url, timeout=60) as client:
            while not stop.is_set():
                client.get("/healthz")
                answer = client.get(WARD, params={"version": version})
                polls.append((answer.elapsed.total_seconds(), len(answer.content)))
                version = answer.json()["version"]
                stop.wait(POLL_SECONDS)

    threads = [threading.Thread(target=poll, args=(number,)) for number in range(pages)]
    for thread in threads:
        thread.start()
    try:
        yield polls
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def say_polls(polls):
    seconds, sizes = zip(*polls, strict=True)
    return (
        f"{len(polls)} polls: median {median(seconds) * 1000:.0f} ms, "
        f"slowest {max(seconds) * 1000:.0f} ms, median {median(sizes) / 1000:.0f} kB"
    )


def measure_backlog(wearables, pages):
    rates, polls = {0: [], pages: []}, []
    # In the order ABBA, since the work for each round depends on the time of day.
    for number in range(ROUNDS):
        watching = pages if number % 4 in (1, 2) else 0
        with open_pages(wearables.service, watching) as own:
            rates[watching].append(wearables.backlog())
        polls += own
    for watching, own in rates.items():
        print(f"Backlog, {watching} pages: median {median(own):,.0f} epochs/s", end=" ")
        print(f"({min(own):,.0f} to {max(own):,.0f})")
    print(f"  {say_polls(polls)}")


def measure_browser(service, residents):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        for when in ("just after the service's start", "later"):
            page.goto("about:blank")
            cpu, began, times = cpu_seconds(service), time.monotonic(), []
            page.goto(service.url)
            for strips in (1, residents):
                wait_for(partial(page.evaluate, STRIPS_SHOWN, strips), seconds=600)
                times.append(time.monotonic() - began)
            print(f"Chromium, {when}: first rows {times[0]:.1f} s, every strip {times[1]:.1f} s")
            print(f"  for {cpu_seconds(service) - cpu:.1f} s of the service's processor time")
        measure_search(page)


def measure_search(page):
    """Processor time of the page's main thread, which other work on the machine hardly changes."""
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def worked():
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    costs = {"w12": [], "": []}
    for text in list(costs) * 5:
        before = worked()
        page.evaluate(SEARCH, text)
        costs[text].append(worked() - before)
    narrowing, clearing = (median(own) * 1000 for own in costs.values())
    print(f"Chromium's processor time: {narrowing:.0f} ms to search, {clearing:.0f} ms to clear it")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--residents", type=int, default=500)
    parser.add_argument("--pages", type=int, default=5)
    options = parser.parse_args()
    loads = [os.getloadavg()[0]]
    with TemporaryDirectory() as folder, Service(Path(folder)) as service:
        wearables = Wearables(service, options.residents)
        measure_backlog(wearables, options.pages)
        loads.append(os.getloadavg()[0])
        service.stop()
        measure_browser(service.start(), options.residents)
        for pages in (0, options.pages):
            with open_pages(service, pages) as polls:
                share, lag = wearables.live_minute()
            print(
                f"Live, {pages} pages: {share:.1%} of a core, mean ingest lag {lag * 1000:.0f} ms"
            )
            loads.append(os.getloadavg()[0])
        print(f"  {say_polls(polls)}")
    print(f"{options.residents} residents, {os.cpu_count()} cores, load average {mean(loads):.1f}")


if __name__ == "__main__":
    main()
