"""A shift on the ward page: real Chromium, the real service, and two real webhook receivers."""

import json

import pytest
from playwright.sync_api import expect

from storage.journal import Journal
from tests.dashboards.test_page import CONFIG, browser, message, minute, page, row_of  # noqa: F401
from tests.support.access import PASSWORD, add_user
from tests.support.receivers import HttpReceiver
from tests.support.servers import Service, wait_for

NOTE = "<script>alert(1)</script>\n=1+1"
TARGETS = """
digest_time = "off"
quiet_hours = "00:00-23:59"
resend_minutes = 0.02
[[notify]]
name = "carers"
webhook = "{0.url}"
secret = "s"
units = ["East"]
[[notify]]
name = "nurse"
webhook = "{1.url}"
secret = "s"
escalate_after_minutes = 0.04
"""
# Both still do their work. A tone counts only if the browser lets it play.
LISTEN = """
window.tones = [];
window.notified = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (when) {
  if (this.context.state === "running") tones.push(this.frequency.value);
  start.call(this, when);
};
window.Notification = class extends Notification {
  constructor(title, options) {
    super(title, options);
    notified.push(`${title}: ${options.body}`);
  }
};
const now = Date.now;
window.skipped = 0;
Date.now = () => now() + skipped;
"""


@pytest.fixture
def home(tmp_path):
    with HttpReceiver() as carers, HttpReceiver() as nurse:
        config = CONFIG + TARGETS.format(carers, nurse)
        with Service(tmp_path / "service", config=config) as service:
            yield service, carers, nurse


def types_at(receiver):
    return [json.loads(each.body)["type"] for each in receiver.received]


def test_an_urgent_alert_sounds_escalates_is_answered_and_is_handed_over(home, page):  # noqa: F811
    def until(condition):
        wait_for(lambda: page.evaluate(condition), condition)

    service, carers, nurse = home
    roster = "id,name,room,unit\nann,Ann,1,East\nbo,Bo,2,East\ncy,Cy,3,West\ndi,Di,4,East"
    service.http.post("/api/v1/sites/oak/roster", json={"text": roster}).raise_for_status()
    with Journal(service.data) as journal:
        add_user(journal, "nina", "carer")
    end = minute() - 60
    page.context.grant_permissions(["notifications"])
    page.add_init_script(LISTEN)
    wait_for(lambda: service.http.get("/").status_code == 401)
    page.goto(service.url)
    page.locator("[name=username]").fill("nina")
    page.locator("[name=password]").fill(PASSWORD)
    page.get_by_role("button", name="Log in").click()
    page.get_by_role("combobox", name="Unit").select_option("East")
    expect(page).to_have_url(f"{service.url}/?unit=East")
    page.reload()
    expect(page.locator("#rows .who a")).to_have_text(["Ann", "Bo", "Di"])

    dialog = page.get_by_role("dialog")
    page.locator("#sound").click()
    dialog.get_by_role("button", name="Mute").click()
    dialog.get_by_role("button", name="Close").click()
    expect(page.locator("#warnings")).to_contain_text("This screen is muted.")
    expect(page).to_have_title("Sleepward · Muted")

    counts = {"ann": [300] * 60 + [0] * 270, "bo": [300] * 330, "di": [300] * 270 + [0, 0, 5] * 20}
    worn = {"off_wrist": [False] * 330, "battery": 25}
    service.publish([message("oak", n, end - 330 * 60, c, **worn) for n, c in counts.items()])
    ann = row_of(page, "Ann")
    expect(ann.locator(".alert.urgent")).to_be_visible()
    until("notified.length")
    assert page.evaluate("[notified, tones]") == [["Urgent alert: Ann, room 1"], []]
    page.get_by_role("button", name="Turn sound on").click()
    until("tones.includes(880)")

    page.get_by_role("button", name="Awake now").click()
    expect(page.locator("#rows .who a")).to_have_text(["Ann", "Bo"])
    page.set_viewport_size({"width": 360, "height": 700})
    assert row_of(page, "Bo").bounding_box()["height"] < 50

    wait_for(lambda: nurse.received and len(carers.received) > 1)
    assert types_at(carers)[:2] == ["alert.opened", "alert.repeated"]
    assert types_at(nurse)[0] == "alert.escalated"
    ann.locator(".urgent").get_by_role("button", name="Add note").click()
    dialog.get_by_label("Outcome").select_option(label="Care given")
    dialog.get_by_role("textbox").fill(NOTE)
    dialog.get_by_role("button", name="Save and acknowledge").click()
    expect(ann.locator(".staff-note bdi")).to_have_text(NOTE)
    wait_for(lambda: types_at(carers)[-1] == types_at(nurse)[-1] == "alert.acknowledged")
    sent = len(carers.received), len(nurse.received)
    page.evaluate("tones.length = 0; skipped += 60000")

    page.get_by_role("link", name="Handover").click()
    expect(page.locator(".unusual .who a").first).to_have_text("Ann")
    answered = page.locator(".alerts li.urgent")
    expect(answered).to_contain_text("Escalated to nurse · Answered by nina after")
    expect(answered.locator(".staff-note")).to_contain_text(f"Care given. {NOTE}")
    expect(page.locator("#handover .devices")).to_contain_text("Charge it. Device bo, battery 25%")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.get_by_role("link", name="Alert figures").click()
    expect(page.locator("tr[data-key='No movement']")).to_contain_text("0% (0 of 1)")
    assert page.evaluate("tones") == []

    page.context.set_offline(True)
    expect(page.locator("#warnings")).to_contain_text("This page is not updating.")
    page.evaluate("skipped += 30000")
    until("tones.includes(440) && notified.at(-1).startsWith('This page is not updating')")
    assert (len(carers.received), len(nurse.received)) == sent
