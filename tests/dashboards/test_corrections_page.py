"""Setting up and putting mistakes right, in real Chromium against the real service."""

from datetime import datetime
from zoneinfo import ZoneInfo

from playwright.sync_api import expect

from tests.dashboards.test_page import browser, message, minute, page, service  # noqa: F401
from tests.support.servers import rows_of, wait_for

NAME = "<script>alert(1)</script>"


def local(time):
    return f"{datetime.fromtimestamp(time, ZoneInfo('Asia/Kolkata')):%Y-%m-%dT%H:%M}"


def test_a_spreadsheet_is_enrolled_and_a_mix_up_is_swapped_back(service, page):  # noqa: F811
    def choose(text):
        file = {"name": "r.csv", "mimeType": "text/csv", "buffer": text.encode()}
        dialog.get_by_label("File").set_input_files(file)

    def counts(resident):
        table = service.http.get(f"/api/v1/sites/east/residents/{resident}/epochs").text
        return [float(row["count"]) for row in rows_of(table)]

    page.goto(service.url)
    dialog, start = page.locator("dialog[open]"), minute() - 3600
    page.get_by_role("button", name="Enrol a resident").click()
    page.get_by_role("button", name="Enrol many").click()
    dialog.get_by_label("Site").fill("east")
    choose("id,name,device\nr1,Ann,w1\nr2,Bo,w1\n")
    expect(dialog.locator(".problem")).to_contain_text("line 3: device w1 is on line 2 too")
    choose(f"id,name,device\nr1,{NAME},w1\nr2,=1+1,w2\n")
    expect(dialog.get_by_role("cell", name=NAME)).to_be_visible()
    assert service.http.get("/api/v1/residents?site=east").json() == []
    dialog.get_by_role("button", name="Enrol them all").click()
    expect(page.locator("#toast")).to_have_text("Saved: 2 new.")

    service.publish([message("east", f"w{n}", start, [n] * 60) for n in (1, 2)])
    page.get_by_role("link", name="Devices").click()
    for device in ("w1", "w2"):
        page.get_by_role("button", name=f"Assign {device}").click()
        dialog.get_by_label("Since").fill(local(start))
        dialog.get_by_role("button", name="Assign").click()
        expect(dialog).to_have_count(0)
    wait_for(lambda: counts("r1") == [1] * 60 and counts("r2") == [2] * 60)
    page.get_by_role("button", name="Swap w1").click()
    dialog.get_by_label("With").select_option("w2")
    dialog.get_by_label("Since").fill(local(start + 600))
    expect(dialog.get_by_role("status")).to_have_text(f"{NAME} gets w2.\n=1+1 gets w1.")
    dialog.get_by_role("button", name="Swap").click()
    expect(dialog).to_have_count(0)
    assert counts("r1") == [1] * 10 + [2] * 50


def test_a_night_is_corrected_and_its_sleeper_goes_away_and_comes_back(service, page):  # noqa: F811
    def save(name="Save"):
        dialog.get_by_role("button", name=name).click()
        expect(dialog).to_have_count(0)

    start = minute() - 2 * 86_400
    hours = [(start // 60 + at) // 60 % 24 for at in range(2880)]
    counts = [0 if hour < 6 and at % 20 else 300 + at % 7 for at, hour in enumerate(hours)]
    service.publish([message("ash", "w1", start, counts)])
    path, dialog = "/api/v1/sites/ash/residents/w1", page.locator("dialog[open]")
    service.http.put(path, json={"display_name": NAME}).raise_for_status()
    date = wait_for(lambda: [n for n in service.http.get(f"{path}/nights").json() if n["valid"]])[
        0
    ]["date"]
    page.goto(f"{service.url}/#/residents/ash/w1")
    night = page.locator(f".nights tr[data-key='{date}']")

    page.get_by_role("button", name="Correct a night").click()
    dialog.get_by_label("Night of").select_option(date)
    dialog.get_by_label("To bed").fill(f"{date}T23:17")
    save()
    expect(night).to_contain_text("23:17")
    page.get_by_role("button", name="Correct a night").click()
    dialog.get_by_label("Night of").select_option(date)
    dialog.get_by_label("Exclude it").check()
    save()
    expect(night).to_contain_text("excluded by staff")

    page.get_by_role("button", name="Mark as away").click()
    save()
    expect(page.locator("#resident .now.away")).to_contain_text("Away")
    page.get_by_role("button", name="Mark as back").click()
    save("Mark as back")
    expect(page.locator("#resident .now.away")).to_have_count(0)
