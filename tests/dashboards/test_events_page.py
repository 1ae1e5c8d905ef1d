"""A resident's events, in real Chromium against the real service."""

from playwright.sync_api import expect

from tests.dashboards.test_page import browser, minute, page, service, still  # noqa: F401

NOTE = "<script>alert(1)</script> =1+1"


def test_an_event_is_recorded_changed_and_removed(service, page):  # noqa: F811
    def press(name):
        dialog.get_by_role("button", name=name, exact=True).click()

    service.http.put("/api/v1/sites/east/residents/w1", json={}).raise_for_status()
    service.publish([still("east", "w1", minute())])
    page.goto(f"{service.url}/#/residents/east/w1")
    dialog, listed = page.locator("dialog[open]"), page.locator(".event-title")
    page.get_by_role("button", name="Record an event").click()
    dialog.get_by_label("Kind").select_option("other")
    press("Save")
    expect(dialog.locator(".problem")).to_contain_text("say what happened")
    dialog.get_by_label("What happened").fill(NOTE)
    press("Save")
    expect(listed).to_contain_text(NOTE)
    expect(page.locator(".actogram .event").first).to_have_text("1")

    page.get_by_role("button", name="Change the event").click()
    expect(dialog.get_by_label("What happened")).to_have_value(NOTE)
    dialog.get_by_label("Kind").select_option("fall")
    dialog.get_by_label("Time").fill("00:00")
    press("Save")
    expect(listed).to_contain_text(f"00:00 Fall: {NOTE}")
    (event,) = service.http.get("/api/v1/sites/east/residents/w1/events").json()
    assert event["at"].endswith("T00:00:00+05:30")

    page.get_by_role("button", name="Change the event").click()
    press("Remove this event")
    expect(dialog).to_contain_text(NOTE)
    press("Remove")
    expect(page.locator(".event-title, .event")).to_have_count(0)
