"""The page in real Chromium, against the real service."""

import subprocess
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from storage.journal import Journal
from tests.support.access import PASSWORD, add_user
from tests.support.browser import chromium
from tests.support.days import Days
from tests.support.servers import Service, free_port, installed, wait_for

CONFIG = """
settle_seconds = 0
scorer = "sadeh"
rest_scorer = "sadeh+median-cascade"
timezone = "Europe/Berlin"
sites.east.timezone = "Asia/Kolkata"
"""
WAIT_MS = 90_000
expect.set_options(timeout=WAIT_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Shared, so each test keeps to a site of its own."""
    with Service(tmp_path_factory.mktemp("page"), config=CONFIG) as service:
        yield service


@pytest.fixture
def page(browser):
    """In a zone that no site has. It must raise no error, break no policy and ask no other host."""
    context = browser.new_context(timezone_id="America/Los_Angeles")
    context.set_default_timeout(WAIT_MS)
    faults = []
    context.on("weberror", lambda fault: faults.append(fault.error))
    context.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    context.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    context.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
    yield context.new_page()
    context.close()
    assert not faults


def minute():
    return int(time.time()) // 60 * 60


def message(site, device, start, counts, **more):
    body = {"start": start, "epoch_seconds": 60, "counts": counts, **more}
    return f"sleepward/{site}/{device}/epochs", body


def still(site, device, end, **more):
    return message(site, device, end - 3 * 3600, [0] * 180, **more)


def row_of(page, name):
    return page.get_by_role("article", name=name, exact=True)


def test_an_epoch_changes_the_page_without_a_reload_and_an_alert_is_acknowledged(service, page):
    end = minute() - 120
    service.publish([still("east", "w1", end)])
    page.goto(f"{service.url}/?site=east")
    expect(page.locator("#site")).to_be_visible()  # the only way out of a bookmarked site
    row = row_of(page, "w1")
    expect(row.locator(".now b")).to_have_text("Asleep")
    page.evaluate("window.notReloaded = true")

    service.publish([message("east", "w1", end, [0], off_wrist=[True], battery=5)])
    expect(row.locator(".now b")).to_have_text("Off the wrist")
    local = datetime.fromtimestamp(end + 60, ZoneInfo("Asia/Kolkata"))
    expect(row.locator(".device")).to_contain_text(f"data to {local:%H:%M}")
    expect(page.get_by_role("heading", name="Needs attention (1)")).to_be_visible()
    expect(row).to_contain_text("The battery of device w1 is down to 5%")

    def state():
        return service.http.get("/api/v1/alerts?site=east").json()[0]["state"]

    row.get_by_role("button", name="Acknowledge").focus()
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Keep an eye on (1)")).to_be_visible()
    expect(row.get_by_role("button", name="Acknowledged")).to_be_focused()
    assert state() == "acknowledged"

    row.get_by_role("button", name="Snooze").click()
    page.get_by_role("dialog").get_by_role("button", name="Snooze").click()
    expect(row).to_contain_text("Snoozed until")
    assert state() == "snoozed"
    assert page.evaluate("window.notReloaded")
    expect(page.locator("#simulated")).to_have_count(0)


@pytest.mark.parametrize(
    ("site", "name", "search"),
    [("tags", "<script>alert(1)</script>", "<script>"), ("quotes", 'O\'Brien, "Zoë"', "zoe")],
)
def test_a_name_is_shown_as_typed_everywhere(service, page, site, name, search):
    end = minute() - 120
    service.publish([still(site, "w1", end), still(site, "w2", end)])
    page.goto(f"{service.url}/?site={site}")
    expect(row_of(page, "w2")).to_be_visible()
    dialog = page.get_by_role("dialog")

    page.get_by_role("button", name="Enrol a resident").click()
    for field, text in (("display_name", name), ("room", "<b>7"), ("resident", "r1")):
        dialog.locator(f"[name={field}]").fill(text)
    dialog.get_by_role("button", name="Save").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.locator("#resident-about")).to_contain_text("Room <b>7")

    page.get_by_role("button", name="Assign a device").click()
    expect(dialog.locator("option:checked")).to_have_text(f"{name} (room <b>7)")
    dialog.locator("[name=device]").fill("w1")
    since = datetime.fromtimestamp(end - 3600, ZoneInfo("Europe/Berlin"))
    dialog.locator("[name=since]").fill(f"{since:%Y-%m-%dT%H:%M}")
    dialog.get_by_role("button", name="Assign").click()
    expect(page.locator(".actogram")).to_be_visible()
    table = service.http.get(f"/api/v1/sites/{site}/residents/r1/epochs").text
    assert table.splitlines()[1].startswith(f"{since:%Y-%m-%dT%H:%M}")

    with page.expect_popup() as opened:
        page.get_by_role("link", name="Printable report").click()
    expect(opened.value.get_by_role("heading", level=1)).to_have_text(f"{name} (room <b>7)")
    opened.value.close()

    page.get_by_role("link", name="Devices").click()
    expect(page.locator(f"tr[data-key='{site}/w1'] a")).to_have_text(name)

    service.publish([message(site, "w1", end, [0], battery=3)])
    page.get_by_role("link", name="Ward", exact=True).click()
    page.keyboard.press("/")
    page.keyboard.type(search)
    expect(page.locator("#rows .who a")).to_have_text([name])
    row_of(page, name).get_by_role("button", name="Snooze").click()
    expect(dialog).to_contain_text(f"{name}: The battery")
    assert page.url == f"{service.url}/?site={site}#/"


def test_updates_leave_a_form_the_focus_and_the_scroll_alone(service, page):
    end = minute() - 120
    service.publish([message("long", f"w{n}", end - 60, [0]) for n in range(1, 41)])
    service.http.put("/api/v1/sites/long/residents/w1", json={"display_name": "Ada"})
    page.goto(f"{service.url}/?site=long")
    expect(page.locator("#rows article")).to_have_count(40)

    link = page.get_by_role("link", name="w20", exact=True)
    link.focus()
    before = link.bounding_box()["y"]
    assert page.evaluate("scrollY") > 0
    service.publish([message("long", "w40", end, [0], battery=2)])
    expect(page.locator("#rows .who a").first).to_have_text("w40")
    expect(link).to_be_focused()
    assert link.bounding_box()["y"] == pytest.approx(before, abs=2)

    page.get_by_role("button", name="Enrol a resident").click()
    dialog = page.get_by_role("dialog")
    page.keyboard.type("Half a na")
    service.publish([message("long", "w41", end, [0])])
    expect(page.locator("#rows article")).to_have_count(41)
    page.keyboard.type("me")
    expect(dialog.locator("[name=display_name]")).to_have_value("Half a name")

    dialog.locator("[name=resident]").fill("w1")
    dialog.get_by_role("button", name="Save").click()
    expect(dialog.get_by_role("alert")).to_have_text("The id w1 belongs to Ada.")
    assert service.http.get("/api/v1/sites/long/residents/w1").json()["display_name"] == "Ada"


def test_an_old_recording_shows_its_days_and_nights_at_any_width(service, page):
    days = Days(9, "2015-10-18").nights().unworn(7, 22, 33)
    counts = [None if count != count else count for count in days.count.tolist()]
    start = int(days.time[0])
    service.publish(
        [message("old", "w1", start + 60 * n, counts[n : n + 5000]) for n in (0, 5000, 10_000)]
    )
    page.goto(f"{service.url}/?site=old")
    row = row_of(page, "w1")
    expect(row.locator(".now")).to_contain_text("No recent datasince Tue 27 Oct 2015, 18:00")
    expect(row.locator(".night")).to_contain_text("night of Mon 26 Oct 2015")
    row.get_by_role("link").click()
    expect(page.locator(".actogram [data-date]")).to_have_count(10)
    expect(page.locator(".actogram")).to_contain_text("On Sun 25 Oct the clocks went back")
    expect(page.locator(".nights [data-key='2015-10-25']")).to_contain_text("Not valid: no data")
    expect(page.locator(".nights [data-key='2015-10-20'] td").nth(1)).to_contain_text("~23:0")

    page.get_by_label("Days shown").select_option("7")
    expect(page.locator("#period-label")).to_have_text("Wed 21 Oct to Tue 27 Oct 2015")
    page.get_by_role("button", name="Earlier").click()
    expect(page.locator("#period-label")).to_have_text("Sun 18 Oct to Tue 20 Oct 2015")

    for view, part in (("residents/old/w1", ".spiral"), ("", ".who"), ("devices", "#devices td")):
        page.evaluate("(view) => location.hash = `#/${view}`", view)
        expect(page.locator(part).first).to_be_visible()
        for width in (360, 768, 1100):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_wearer_is_named_and_discharged_and_can_still_be_found(service, page):
    service.publish([still("leaving", "w1", minute() - 60, battery=4)])
    page.goto(f"{service.url}/#/residents/leaving/w1")
    dialog = page.get_by_role("dialog")
    page.get_by_role("button", name="End alert").click()
    expect(page.locator("#past-alerts")).to_contain_text("down to 4%")

    page.get_by_role("button", name="Enrol the wearer").click()
    page.keyboard.type("Bo Berg\n")
    expect(page.get_by_role("heading", level=1)).to_have_text("Bo Berg")
    page.get_by_role("button", name="Discharge").click()
    dialog.get_by_role("button", name="Discharge").click()
    expect(page.locator("#resident-row")).to_be_empty()

    page.get_by_role("link", name="Devices").click()
    page.locator("[data-key='Discharged residents']").get_by_role("link", name="Bo Berg").click()
    expect(page.locator("#resident-about")).to_contain_text("Discharged")
    expect(page.locator(".actogram")).to_be_visible()


def test_the_theme_follows_the_system_until_one_is_chosen(service, page):
    page.emulate_media(color_scheme="dark")
    page.goto(service.url)
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Dark").click()
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_from_an_empty_ward_through_an_outage_and_back(serve, mosquitto, page):
    service = serve(broker=mosquitto, config=CONFIG)
    page.goto(service.url)
    expect(page.get_by_role("heading", name="No residents yet")).to_be_visible()
    command = page.locator("#empty pre").inner_text()
    assert installed("mosquitto_pub")
    assert command.startswith(f"mosquitto_pub -h 127.0.0.1 -p {mosquitto.port} ")
    subprocess.run(["sh", "-c", command], check=True)
    expect(row_of(page, "test-1")).to_be_visible()
    expect(page.locator("#empty")).to_be_hidden()

    warnings = page.locator("#warnings")
    mosquitto.stop()
    expect(warnings).to_contain_text("Sleepward is not receiving data from the wearables.")
    service.stop()
    expect(warnings).to_contain_text("This page is not updating. What you see is from")
    expect(warnings).to_contain_text("check on residents in person, and tell IT.")
    expect(page).to_have_title("Not updating · Sleepward")

    mosquitto.start()
    service.start()
    service.publish([message("home", "test-2", minute() - 60, [5])])
    expect(page.locator("#rows .who a")).to_have_text(["test-1", "test-2"])
    expect(warnings).to_be_empty()


def test_a_carer_logs_in_and_answers_and_a_viewer_sees_who_did(serve, page):
    dead_hook = f'name = "pager"\nwebhook = "http://127.0.0.1:{free_port()}/"\nsecret = "s"'
    service = serve(config=f"{CONFIG}[[notify]]\n{dead_hook}")
    service.publish([message(site, "w1", minute() - 60, [9], battery=4) for site in ("oak", "elm")])
    with Journal(service.data) as journal:
        add_user(journal, "nina", "carer", ("oak",))
        add_user(journal, "hall", "viewer", ("oak",), screen=True)

    def log_in(name, password):
        page.get_by_label("Name", exact=True).fill(name)
        page.get_by_label("Password", exact=True).fill(password)
        page.keyboard.press("Enter")

    page.goto(f"{service.url}/?site=elm")
    log_in("nina", "a wrong password")
    expect(page.locator(".problem")).to_have_text("The name or the password is wrong.")
    log_in("nina", PASSWORD)
    expect(page).to_have_url(f"{service.url}/")
    row, dialog = row_of(page, "w1"), page.get_by_role("dialog")
    row.get_by_role("button", name="Acknowledge").click()
    expect(row).to_contain_text("by nina")
    expect(page.get_by_role("button", name="Enrol a resident")).to_be_hidden()
    assert page.evaluate("document.cookie") == ""

    banner = page.locator(".banner", has_text="Alerts may not reach phones")
    expect(banner.get_by_text("notify:pager: ")).to_be_hidden()
    banner.get_by_text("For IT").click()
    expect(banner.get_by_text("notify:pager: ")).to_be_visible()

    page.get_by_role("button", name="nina").click()
    dialog.get_by_role("button", name="Change password").click()
    dialog.locator("[name=present]").fill(PASSWORD)
    for field in ("chosen", "again"):
        dialog.locator(f"[name={field}]").fill("quiet blue ladder")
    page.keyboard.press("Enter")
    expect(dialog).to_be_hidden()
    page.get_by_role("button", name="nina").click()
    dialog.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()

    log_in("hall", PASSWORD)
    expect(row).to_contain_text("by nina")
    expect(row.get_by_role("button")).to_have_count(0)
    service.run("users", "remove", "hall")
    expect(page.get_by_text("Your login has ended.")).to_be_visible()
    expect(row).to_have_count(0)


def test_a_local_time_gets_the_sites_offset_unless_the_clocks_skipped_it(service):
    def ask(local):
        return service.http.get("/api/v1/page/sites/home/time", params={"local": local})

    assert ask("2026-07-01T12:00").json() == "2026-07-01T12:00:00+02:00"
    assert ask("2026-10-25T02:30").json() == "2026-10-25T02:30:00+02:00"
    assert ask("2026-03-29T02:30").json() == {"detail": "the clocks skipped 02:30 on that day"}
    assert ask("0001-01-01T00:00").status_code == 422


def test_a_resident_without_data_has_a_view_and_no_report(service):
    service.http.put("/api/v1/sites/new/residents/r1", json={})
    assert service.http.get("/api/v1/page/sites/new/residents/r1").json()["period"] is None
    answer = service.http.get("/api/v1/sites/new/residents/r1/report")
    assert (answer.status_code, answer.json()) == (404, {"detail": "new/r1 has no data yet"})
    row = wait_for(
        lambda: [
            r
            for r in service.http.get("/api/v1/page/ward").json()["rows"]
            if r["id"] == "r1" and r["site"] == "new"
        ]
    )[0]
    assert (row["now"]["label"], row["device"]["health"]) == ("No data yet", "No device")
