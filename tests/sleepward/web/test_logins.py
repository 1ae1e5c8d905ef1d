"""Sessions, tokens, the throttle, and what keeps other web sites out."""

import asyncio
import hashlib
import json

import pytest

from sleepward.access import accounts, passwords, throttle
from sleepward.web import logins
from sleepward.web.server import open_listener
from stream_scoring.errors import InputError
from tests.support.access import PASSWORD, URL, WebApp, add_user, log_in

WARD, SESSION = "/api/v1/residents", "/api/v1/session"
CHANGE = "/api/v1/alerts/nothing/resolve"  # 404 once the middleware has let it through
BASIC = {"http_password": "shared sëcret"}


@pytest.fixture(autouse=True)
def quick_hashes(monkeypatch):
    monkeypatch.setattr(passwords.hash_password, "__defaults__", ((16, 1, 1),))


@pytest.fixture
def web_app(ward):
    add_user(ward.journal, "nina", "carer")
    return WebApp(ward)


async def status(client, path=WARD, method="GET", **options):
    return (await client.request(method, path, **options)).status_code


def change_user(web_app, name, log_out=False, **changes):
    with web_app.ward.journal.write() as db:
        user = accounts.find_user(db, name)._replace(**changes)
        accounts.change_user(db, 0, "cli:test", user, log_out=log_out)


def test_a_password_is_stored_as_salted_scrypt():
    stored = passwords.hash_password("cafe\u0301 au lait", passwords.COST)
    kind, n, r, p, salt, key = stored.split("$")
    assert (kind, n, r, p) == ("scrypt", "16384", "8", "5")
    typed = "café au lait".encode()
    assert key == hashlib.scrypt(typed, salt=bytes.fromhex(salt), n=16384, r=8, p=5, dklen=32).hex()
    assert passwords.hash_password(PASSWORD) != passwords.hash_password(PASSWORD)


async def test_the_journal_holds_no_secret(web_app):
    browser, program = await web_app.browser("nina"), web_app.token("it", "viewer")
    with web_app.ward.journal.read() as db:
        stored = "".join(db.iterdump())
    token = program.headers["Authorization"].removeprefix("Bearer swt_")
    assert not any(secret in stored for secret in (PASSWORD, token, *browser.cookies.values()))


async def test_a_wrong_name_and_a_wrong_password_look_the_same(web_app):
    answers = [await log_in(web_app.client(), *pair) for pair in (("nina", "x"), ("nobody", "x"))]
    assert {(answer.status_code, answer.text, len(answer.cookies)) for answer in answers} == {
        (401, '{"detail":"the name or the password is wrong"}', 0)
    }
    assert (await log_in(web_app.client(), " Nina ")).json()["name"] == "nina"
    odd = json.dumps({"name": "\ud800\0", "password": "\udfff"})
    headers = {"Content-Type": "application/json", "Cookie": "sleepward_browser=ff.; a"}
    assert await status(web_app.client(), SESSION, "POST", content=odd, headers=headers) in (
        401,
        422,
    )


@pytest.mark.parametrize(("url", "is_tls"), [(URL, False), ("https://localhost", True)])
async def test_the_cookie_is_hidden_from_scripts_and_kept_to_tls(web_app, url, is_tls):
    answer = await log_in(web_app.client(url=url), "nina")
    for cookie in answer.headers.get_list("set-cookie"):
        flags = cookie.lower().split("; ")
        assert {"httponly", "samesite=lax"} <= set(flags)
        assert ("secure" in flags) == is_tls
    assert ("strict-transport-security" in answer.headers) == is_tls


async def test_a_session_lasts_a_night_shift_even_over_a_restart(web_app):
    browser = await web_app.browser("nina")
    web_app.ward.now += 14 * 3600 - 1
    assert await status(WebApp(web_app.ward).client(cookies=browser.cookies)) == 200
    web_app.ward.now += 1
    assert await status(browser) == 401


async def test_a_wall_screen_stays_logged_in_until_it_is_left_off_for_a_month(web_app):
    add_user(web_app.ward.journal, "hall", "viewer", screen=True)
    screen = await web_app.browser("hall")
    for days, expected in ((29, 200), (29, 200), (29, 200), (30, 401)):
        web_app.ward.now += days * 86_400
        assert await status(screen) == expected
    with pytest.raises(InputError, match="must be viewer"):
        change_user(web_app, "hall", role="carer")


async def test_a_copied_cookie_is_worthless_after_logging_out(web_app):
    browser = await web_app.browser("nina")
    copied = dict(browser.cookies)
    assert await status(web_app.client(cookies=copied)) == 200
    assert await status(browser, SESSION, "DELETE") == 204
    for app in (web_app, WebApp(web_app.ward)):
        assert await status(app.client(cookies=copied)) == 401


async def test_changes_to_an_account_hold_from_its_next_request(web_app):
    browser = await web_app.browser("nina")
    assert await status(browser, CHANGE, "POST") == 404
    change_user(web_app, "nina", role="viewer", sites=("elm",))
    assert await status(browser, CHANGE, "POST") == await status(browser, f"{WARD}?site=oak") == 403
    change_user(web_app, "nina", log_out=True)
    assert await status(browser) == 401

    browser = await web_app.browser("nina")
    with web_app.ward.journal.write() as db:
        accounts.remove_user(db, 0, "cli:test", "nina")
    assert await status(browser) == await status(web_app.client()) == 401
    add_user(web_app.ward.journal, "nina", "admin")
    assert await status(browser) == 401


async def test_a_token_ends_when_it_is_revoked_or_expires(web_app):
    kept, brief = (
        web_app.token("a", "viewer"),
        web_app.token("b", "viewer", None, web_app.ward.now + 1),
    )
    assert await status(kept) == await status(brief) == 200
    web_app.ward.now += 1
    assert (await status(kept), await status(brief)) == (200, 401)
    with web_app.ward.journal.write() as db:
        accounts.revoke_token(db, 0, "cli:test", kept.headers["Authorization"].split()[1])
    assert await status(kept) == 401


async def test_a_new_password_needs_the_old_one_and_ends_other_sessions(web_app):
    here, elsewhere = await web_app.browser("nina"), await web_app.browser("nina")

    async def change(client, old, new):
        body = {"password": old, "new_password": new}
        return await status(client, f"{SESSION}/password", "PUT", json=body)

    assert await change(here, "a guess", "quiet blue ladder") == 403
    assert await change(web_app.token("nina", "admin"), PASSWORD, "quiet blue ladder") == 422
    for weak in ("short", "aaaaaaaaaaaa", "ninaNINA123"):
        assert await change(here, PASSWORD, weak) == 422
    assert await change(here, PASSWORD, "quiet blue ladder") == 200
    assert (await status(here), await status(elsewhere)) == (200, 401)
    assert (await log_in(elsewhere, "nina")).status_code == 401
    assert (await log_in(elsewhere, "nina", "quiet blue ladder")).status_code == 200


async def test_the_shared_password_works_in_the_form_until_it_is_changed(new_ward):
    ward = new_ward(**BASIC)
    browser = await WebApp(ward).browser("sleepward", "shared sëcret")
    assert (await browser.get(SESSION)).json()["name"] == "basic:sleepward"
    assert await status(WebApp(ward).client(cookies=browser.cookies)) == 200
    ward.restart(http_password="another secret")
    assert await status(WebApp(ward).client(cookies=browser.cookies)) == 401


async def test_a_browser_gets_the_form_and_a_program_a_challenge(new_ward):
    client, html = WebApp(new_ward(**BASIC)).client(), {"Accept": "text/html"}
    assert (await client.get("/")).headers["WWW-Authenticate"].startswith("Basic")
    report = "/api/v1/sites/oak/residents/ann/report"
    form = await client.get(report, headers=html, follow_redirects=True)
    assert (form.status_code, form.url.path, 'type="password"' in form.text) == (401, "/", True)
    assert "Basic" not in form.headers["WWW-Authenticate"]


async def test_a_nurse_logs_in_reads_and_logs_out_while_the_journal_cannot_be_written(web_app):
    web_app.ward.live("w1", battery=2)
    before = await web_app.browser("nina")
    with web_app.ward.journal.write() as db:
        for table, event in (("audit", "INSERT"), ("sessions", "DELETE")):
            # SQLite's own error for a full disk, on any change that is recorded.
            db.execute(
                f"CREATE TEMP TRIGGER fill_{table} BEFORE {event} ON {table}"
                " BEGIN INSERT INTO meta VALUES ('filler', zeroblob(1000000)); END"
            )
        db.execute("PRAGMA max_page_count = 1")
    browser = await web_app.browser("nina")
    (row,) = (await browser.get("/api/v1/page/ward")).json()["rows"]
    refused = await browser.post(f"/api/v1/alerts/{row['alerts'][0]['id']}/acknowledge")
    assert refused.status_code == 503
    assert "nothing was saved" in refused.text
    assert "disk is full" in refused.text
    for client in (browser, before):
        copied = dict(client.cookies)
        assert await status(client, SESSION, "DELETE") == 204
        assert await status(web_app.client(cookies=copied)) == 401


async def test_guesses_sent_together_get_five_tries_and_then_one_a_minute(web_app):
    stranger = web_app.client("192.0.2.66")
    guesses = await asyncio.gather(*(log_in(stranger, "NINA", f"guess {n}") for n in range(12)))
    assert sorted(answer.status_code for answer in guesses) == [401] * 5 + [429] * 7
    right = await log_in(stranger, "nina")
    assert (right.status_code, right.headers["Retry-After"]) == (429, "60")
    assert (await log_in(web_app.client("192.0.2.7"), "nina")).status_code == 200
    web_app.ward.uptime += 60
    assert [(await log_in(stranger, "nina", "x")).status_code for _ in "ab"] == [401, 429]


async def test_one_network_cannot_try_name_after_name(web_app):
    codes = [
        (await log_in(web_app.client(f"2001:db8::{n}"), f"user{n}")).status_code for n in range(21)
    ]
    assert codes == [401] * 20 + [429]


async def test_strangers_everywhere_cannot_lock_the_nurse_out_of_the_wards_tablet(web_app):
    add_user(web_app.ward.journal, "dora", "carer")
    at_work, tablet = await web_app.browser("nina"), await web_app.browser("dora")
    await tablet.delete(SESSION)
    # The first of them share the tablet's address, as all do behind one router.
    strangers = [web_app.client(f"192.0.2.{1 + n // 5}") for n in range(31)]
    codes = [(await log_in(client, "nina", "x")).status_code for client in strangers]
    assert codes == [401] * 30 + [429]
    assert await status(at_work) == 200
    assert (await log_in(tablet, "nina")).status_code == 200

    forged = web_app.client(cookies={"sleepward_browser": f"{b'dora'.hex()}.{'0' * 64}"})
    assert (await log_in(forged, "nina")).status_code == 429
    codes = [(await log_in(tablet, "nina", "x")).status_code for _ in range(6)]
    assert codes == [401] * 5 + [429]


async def test_a_flood_of_logins_waits_in_a_short_queue_that_a_known_browser_may_join(
    web_app, monkeypatch
):
    tablet = await web_app.browser("nina")
    monkeypatch.setattr(logins, "MAX_WAITING_HASHES", 0)
    assert (await log_in(web_app.client(), "nina")).status_code == 429
    assert (await log_in(tablet, "nina")).status_code == 200


async def test_basic_and_tokens_are_throttled_too(new_ward):
    web_app, right = WebApp(new_ward(**BASIC)), ("sleepward", "shared sëcret")
    prometheus = web_app.client("198.51.100.1", auth=right)
    assert await status(prometheus) == 200
    stranger = web_app.client()
    for path in ("/healthz", WARD, WARD, WARD, WARD):
        await stranger.get(path, auth=("sleepward", "guess"))
    assert await status(stranger, auth=right) == 429
    assert "problems" not in (await stranger.get("/healthz", auth=right)).json()
    assert (await log_in(stranger, *right)).status_code == 429
    for number in range(25):
        await web_app.client(f"203.0.113.{number}").get(WARD, auth=("sleepward", "guess"))
    assert await status(web_app.client("198.51.100.2", auth=right)) == 429
    assert await status(prometheus) == 200

    codes = [await status(stranger, headers={"Authorization": f"Bearer {n}"}) for n in range(21)]
    assert codes == [401] * 20 + [429]
    assert await status(web_app.token("it", "viewer")) == 200


def test_the_throttle_stays_small_and_a_flood_frees_nobody():
    limiter, guesser = throttle.Throttle(lambda: 0), [(throttle.ACCOUNT_AT_SOURCE, "guesser")]
    for _ in range(5):
        limiter.charge(guesser)
    for number in range(50_000):
        limiter.charge([(throttle.SOURCE, str(number))])
    assert len(limiter) <= 20_000
    assert limiter.wait(guesser) == 60


async def test_another_site_cannot_use_a_nurses_cookie(web_app):
    cookies = (await web_app.browser("nina")).cookies
    for headers, expected in (
        ({"Origin": "http://evil.example"}, 403),
        ({"Origin": "http://localhost:3000"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Origin": URL}, 403),
        ({}, 403),
        ({"Origin": URL}, 404),
        ({"Origin": "https://ward.example", "Sec-Fetch-Site": "same-origin"}, 404),
        ({"Origin": "http://ward.example", "X-Forwarded-Host": "ward.example"}, 404),
    ):
        lured = web_app.client(cookies=cookies, headers=headers)
        assert await status(lured, CHANGE, "POST") == expected, headers
        if headers:
            answer = await log_in(web_app.client(headers=headers), "nina")
            assert answer.status_code == {403: 403, 404: 200}[expected], headers


async def test_only_our_own_host_names_are_served(new_ward):
    web_app = WebApp(new_ward(http_hosts="Ward.example, other.example", **BASIC))
    client = web_app.client(auth=("sleepward", "shared sëcret"))
    for host in ("ward.example", "WARD.example.:8443", "10.1.2.3:8080", "[::1]", "localhost"):
        assert await status(client, headers={"Host": host}) == 200, host
    for host in ("evil.example", "ward.example.evil.example", "127.0.0.1.evil.example", "[", ""):
        assert await status(client, headers={"Host": host}) == 403, host


async def test_loopback_is_open_until_the_first_account_but_not_through_a_proxy(ward):
    client = WebApp(ward).client()
    assert await status(client) == 200
    assert await status(client, headers={"X-Forwarded-For": "192.0.2.9"}) == 403
    assert await status(client, headers={"Host": "10.1.2.3"}) == 403
    add_user(ward.journal, "nina", "carer")
    assert await status(client) == 401


@pytest.mark.parametrize(
    "settings", [{"http": "0.0.0.0:0"}, {"http_hosts": "ward.example"}, {"http_proxies": "::1"}]
)
async def test_a_service_for_other_machines_is_never_open(new_ward, settings):
    ward = new_ward(**settings)
    with pytest.raises(InputError, match="sleepward users add"):
        open_listener(ward.context)
    assert await status(WebApp(ward).client()) == 401


async def test_a_body_past_the_limits_is_refused(web_app):
    async def in_chunks(body):
        yield body[:100]
        yield body[100:]

    client = web_app.client(headers={"Content-Type": "application/json"})
    for body, expected, words in (
        (b"[" * 60_000, 422, "nested at most 16"),
        (b'{"a":' * 17, 422, "nested at most 16"),
        (b'["\\"",' + b"[" * 17, 422, "nested at most 16"),
        (("[" * 9000).encode("utf-16"), 422, "UTF-8"),
        (b'"\\' * 32_000, 422, "JSON"),
        (b" " * 65_537, 413, "at most 65536"),
        (b'{"name": "' + b"[" * 100 + b'", "password": ""}', 401, "is wrong"),
    ):
        for content in (body, in_chunks(body)):
            answer = await client.post(SESSION, content=content)
            assert (answer.status_code, words in answer.text) == (expected, True), body[:20]
