"""`sleepward users`, `tokens` and `audit`, beside the application that they govern."""

import json

import pytest
from typer.testing import CliRunner

from sleepward.access import passwords
from sleepward.cli import app
from stream_scoring.errors import InputError
from tests.support.access import PASSWORD, WebApp, log_in


@pytest.fixture
def run(tmp_path, monkeypatch):
    """On the data folder of `ward`, which need not exist yet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SUDO_USER", "ida")
    monkeypatch.setattr(passwords.hash_password, "__defaults__", ((16, 1, 1),))

    def run(line, stdin=f"{PASSWORD}\r\n"):
        arguments = [*line.split(), "--data", "data"]
        return CliRunner().invoke(app, arguments, input=stdin, catch_exceptions=False)

    return run


def test_accounts_can_be_made_before_the_first_start(run):
    run("users add nina --role carer --site oak --site elm")
    secret = run("tokens add grafana --role viewer --days 30").stdout.strip()
    (user,) = json.loads(run("users list --json").stdout)
    assert (user["name"], user["role"], user["sites"]) == ("nina", "carer", ["elm", "oak"])
    listed = run("users list").stdout + run("tokens list").stdout + run("audit").stdout
    assert "grafana  viewer  all sites" in listed
    assert not any(word in listed for word in (secret, PASSWORD, "scrypt"))


async def test_commands_govern_a_running_service_and_are_recorded(ward, run):
    web_app = WebApp(ward)
    run("users add nina --role viewer --site oak")
    secret = run("tokens add nightly --role carer --site oak").stdout.strip()
    program = web_app.client(headers={"Authorization": f"Bearer {secret}"})
    browser = await web_app.browser("nina")
    assert (await program.get("/api/v1/session")).json()["sites"] == ["oak"]

    run("users change nina --role admin --all-sites")
    assert (await browser.get("/metrics")).is_success
    run("users change nina --new-password", "quiet blue ladder")
    assert (await browser.get("/metrics")).status_code == 401
    assert (await log_in(browser, "nina", "quiet blue ladder")).is_success
    run("tokens revoke nightly")
    assert "stays closed" in run("users remove nina").stderr
    for client in (browser, program, web_app.client()):
        assert (await client.get("/api/v1/residents")).status_code == 401
    entries = json.loads(run("audit --who cli:ida --json").stdout)[::-1]
    assert [entry["action"] for entry in entries] == [
        *("user.add", "token.add", "user.change", "user.change", "token.revoke", "user.remove")
    ]
    assert entries[2]["detail"] == {"user": "nina", "role": "admin", "sites": None}


def test_what_commands_do_to_residents_devices_and_alerts_is_recorded(ward, run, tmp_path):
    ward.live("ann", battery=2)
    (tmp_path / "diary.csv").write_text("date,bed_time,get_up_time\n2026-01-01,22:00,06:00\n")
    run("residents enrol ann --name Annika")
    run(f"alerts snooze {ward.alerts()[0].id}")
    assert "cli:ida" in run("alerts list").stdout
    for line in ("devices assign w2 ann", "residents diary ann diary.csv", "devices release ann"):
        run(line)
    run("residents discharge ann")
    shown = run("audit --subject oak/ann").stdout
    assert [line.split()[1:3] for line in shown.splitlines()[:0:-1]] == [
        ["cli:ida", action]
        for action in (
            *("resident.enrol", "alert.snooze", "device.assign"),
            *("resident.diary", "resident.discharge"),
        )
    ]
    assert "device.release" in run("audit --site oak --limit 2").stdout
    assert "Annika" not in shown


@pytest.mark.parametrize(
    ("line", "stdin", "words"),
    [
        ("users add NINA --role admin", PASSWORD, "already a user"),
        ("users add token:x --role admin", PASSWORD, "a name is"),
        ("users add bo --role admin", "", "standard input"),
        ("users add bo --role admin", "short", "10 to 256"),
        ("users add bo --role admin", b"\xff" * 12, "not UTF-8"),
        ("users add bo --role carer --screen", PASSWORD, "must be viewer"),
        ("users add bo --role carer --site a/b", PASSWORD, "site id"),
        ("users add bo --role carer --site=", PASSWORD, "site id"),
        ("users change nina", "", "say what to change"),
        ("users change nina --site oak --all-sites", "", "either"),
        ("users remove bo", "", "no user 'bo'"),
        ("tokens revoke nothing", "", "no such token"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, line, stdin, words):
    run("users add nina --role viewer")
    with pytest.raises(InputError, match=words):
        run(line, stdin)
    assert len(json.loads(run("audit --json").stdout)) == 1
