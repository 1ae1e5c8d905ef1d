"""What the page and the lists cost as the journal grows.

    python -m benchmarks.crowded_ward [--residents 2000 100000] [--site-size 100]

The residents are simulated. Each has a device and a present state but no epochs, so the strips,
whose cost has a limit of its own, are left out. One in twenty has an open alert.
"""

import argparse
import asyncio
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import httpx

from ingest.mqtt.address import BrokerAddress
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.settings import Settings
from sleepward.web.app import create_app
from storage.journal import Journal
from storage.tables.alerts import save_alert
from storage.tables.devices import Assignment, Device, add_assignment, save_device
from storage.tables.progress import Progress, save_progress
from storage.tables.subjects import add_subject, save_subject
from stream_scoring.daily.alerts import Alert

WARD = "page/ward?fresh=true"
ROUNDS = 7


def fill(journal, residents, site_size):
    now = int(time.time())
    with journal.write() as db:
        for number in range(residents):
            site, name = f"s{number // site_size}", f"r{number}"
            subject = add_subject(db, site, name)
            save_subject(db, subject._replace(display_name=f"Resident {number}", enrolled=True))
            save_device(db, Device(site, name, heard_at=now, newest=now, battery=80))
            add_assignment(db, site, name, Assignment(0, subject.key))
            save_progress(db, [Progress(subject.key, now - 60, now, now - 60, 0, 0)])
            if number % 20 == 0:
                save_alert(db, Alert(name, site, name, "battery_low", "device", "Low", now, now))


async def measure(journal):
    """The median processor time of each request, in milliseconds."""
    context = Context(journal, Settings.model_construct())
    app = create_app(context, Status(journal), BrokerAddress("127.0.0.1", 1883))
    client = httpx.AsyncClient(
        transport=httpx.ASGITransport(app), base_url="http://localhost/api/v1/"
    )

    async def cost(path, is_search=False):
        version, costs = "", []
        for number in range(ROUNDS):
            headers = {"X-Sleepward-Search": f"nobody{number}"} if is_search else {}
            began = time.process_time()
            answer = await client.get(f"{path}&version={version}", headers=headers)
            costs.append(1000 * (time.process_time() - began))
            answer.raise_for_status()
            if path.startswith(WARD):
                version = answer.json()["version"]
        return median(costs)

    # The strips are read over the first refreshes.
    while any(row["loading"] for row in (await client.get(WARD)).json()["rows"]):
        pass
    return {
        "Refresh of one site's board": await cost(f"{WARD}&site=s0"),
        "Refresh of the board of all sites": await cost(WARD),
        "A new search of all sites": await cost(WARD, is_search=True),
        "1,000 residents": await cost("residents?limit=1000"),
        "1,000 devices": await cost("devices?limit=1000"),
        "100 alerts": await cost("alerts?limit=100"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--residents", type=int, nargs="+", default=[2000, 100_000])
    parser.add_argument("--site-size", type=int, default=100)
    options = parser.parse_args()
    results = []
    for residents in options.residents:
        with TemporaryDirectory() as folder, Journal(Path(folder), create=True) as journal:
            fill(journal, residents, options.site_size)
            results.append(asyncio.run(measure(journal)))
    print("Processor time in ms, for", *options.residents, "residents, and last over first")
    for name in results[0]:
        costs = [result[name] for result in results]
        print(f"{name:36}", *(f"{cost:7.1f}" for cost in costs), f"{costs[-1] / costs[0]:6.1f}")


if __name__ == "__main__":
    main()
