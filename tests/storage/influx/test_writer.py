import json
import time

import pytest

from storage.influx.line_protocol import line
from storage.influx.writer import InfluxWriter
from storage.outbox import NotDeliveredError
from stream_scoring.errors import InputError
from tests.support.receivers import HttpReceiver
from tests.support.servers import Influx, free_port


def points(values):
    return [line("m", {"site": "oak"}, {"v": value}, 1000 * i) for i, value in enumerate(values)]


def stored(influx, **options):
    return [row["v"] for row in influx.query("SELECT v FROM m", **options)]


async def write(url, values, *login, **options):
    async with InfluxWriter(url, "sleepward", *login, **options) as writer:
        return await writer.write(points(values))


async def test_it_creates_the_database_and_text_stays_text(influx):
    names = ['O\'Brien, "Zoë"', "back\\slash\\", "a=b c,d"]
    assert await write(influx.url, names) == []
    assert stored(influx) == names


async def test_a_point_that_is_refused_is_set_aside_and_the_rest_are_written(influx):
    await write(influx.url, [0.5])
    refusals = await write(influx.url, [0.5, 1.5, "text", 3.5, 4.5, 5])
    assert [refusal.payload for refusal in refusals] == [
        b'm,site=oak v="text" 2000',
        b"m,site=oak v=5i 5000",
    ]
    assert "field type conflict" in refusals[0].reason
    assert stored(influx) == [0.5, 1.5, 3.5, 4.5]


async def test_a_body_that_is_too_large_is_split(tmp_path):
    with Influx(tmp_path, "max-body-size = 400") as influx:
        assert await write(influx.url, range(100)) == []
        assert stored(influx) == list(range(100))


async def test_points_are_retried_until_the_credentials_are_right(tmp_path):
    with Influx(tmp_path, "auth-enabled = true") as influx:
        admin = ("admin", "p@ss")
        influx.query("CREATE USER admin WITH PASSWORD 'p@ss' WITH ALL PRIVILEGES")
        influx.query("CREATE USER guest WITH PASSWORD 'guest'", auth=admin)
        with pytest.raises(NotDeliveredError, match="401: it refused the credentials"):
            await write(influx.url, [1], "admin", "wrong")
        with pytest.raises(NotDeliveredError, match="404: it has no database 'sleepward'"):
            await write(influx.url, [1], "guest", "guest")
        assert await write(influx.url.replace("//", "//admin:p%40ss@"), [1]) == []
        with pytest.raises(NotDeliveredError, match="403"):
            await write(influx.url, [2], "guest", "guest")
        assert stored(influx, auth=admin) == [1]


async def test_an_absent_server_is_worth_another_try():
    with pytest.raises(NotDeliveredError, match="cannot be reached") as raised:
        await write(f"http://user:hunter2@127.0.0.1:{free_port()}", [1])
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("status", [429, 503])
async def test_retry_after_is_passed_on(status):
    # InfluxDB 1.6 cannot be made to say this.
    with HttpReceiver() as receiver:
        receiver.status, receiver.headers = status, {"Retry-After": "7"}
        with pytest.raises(NotDeliveredError, match=str(status)) as raised:
            await write(receiver.url, [1])
    assert raised.value.wait_seconds == 7


def test_a_bad_url_is_refused():
    with pytest.raises(InputError, match="http://HOST:PORT"):
        InfluxWriter("localhost:8086", "sleepward")


async def test_points_older_than_the_retention_are_refused_together(influx):
    influx.query("CREATE DATABASE sleepward WITH DURATION 1d")
    old_and_new = [*points([1, 2, 3]), line("m", {}, {"v": 4}, int(time.time() * 1000))]
    async with InfluxWriter(influx.url, "sleepward") as writer:
        (refusal,) = await writer.write(old_and_new)
    assert ("dropped=3" in refusal.reason, stored(influx)) == (True, [4])


async def test_ready_made_lines_follow_the_same_rules(influx):
    async with InfluxWriter(influx.url, "sleepward") as writer:
        (refusal,) = await writer.write_lines(b"m v=1 1000\nnonsense\n\nm v=2 2000\n")
    assert (refusal.payload, stored(influx)) == (b"nonsense", [1, 2])


async def test_many_refused_points_are_counted_without_a_search_for_each(influx):
    await write(influx.url, [0])
    (refusal,) = await write(influx.url, [0, *["text"] * 500, 1])
    assert (refusal.items, stored(influx)) == (500, [0, 1])


async def test_https_needs_a_certificate_that_can_be_verified(tmp_path):
    with Influx(tmp_path, tls=True) as influx:
        with pytest.raises(NotDeliveredError, match=r"not trusted \(self.signed"):
            await write(influx.url, [1])
        with pytest.raises(NotDeliveredError, match=r"not trusted \(Hostname mismatch"):
            await write(influx.url.replace("127.0.0.1", "localhost"), [2], ca_file=influx.ca_file)
        with pytest.raises(NotDeliveredError, match="400: that is not InfluxDB's answer"):
            await write(influx.url.replace("https", "http"), [3])
        assert stored(influx) == []
        assert await write(influx.url, [4], ca_file=influx.ca_file) == []
        assert stored(influx) == [4]


@pytest.mark.parametrize(
    ("scheme", "name", "message"),
    [
        ("https", "absent.pem", "No such file"),
        ("https", "text.pem", "holds no certificate"),
        ("http", "text.pem", "must be https"),
    ],
)
def test_a_ca_file_that_cannot_protect_anything_is_refused(tmp_path, scheme, name, message):
    (tmp_path / "text.pem").write_text("hello")
    with pytest.raises(InputError, match=message):
        InfluxWriter(f"{scheme}://127.0.0.1:1", "sleepward", ca_file=tmp_path / name)


async def test_a_proxys_answer_is_not_taken_for_influxdbs():
    with HttpReceiver() as proxy, HttpReceiver() as login_page:
        proxy.status, proxy.headers = 307, {"Location": login_page.url}
        with pytest.raises(NotDeliveredError, match="307: it redirects"):
            await write(proxy.url, [1])
        assert login_page.received == []
        proxy.status, proxy.body = 200, b"<html>Please log in</html>"
        with pytest.raises(NotDeliveredError, match="not InfluxDB's answer"):
            await write(proxy.url, [1])


async def test_statements_are_run_or_refused_with_a_reason(influx):
    async with InfluxWriter(influx.url, "sleepward") as writer:
        assert await writer.execute("DELETE FROM m") is None  # there is no database yet
        await writer.write(points([0, 1, 2]))
        assert await writer.execute("DELETE FROM m WHERE time < 1s; DELETE WHERE time > 1s") is None
        assert stored(influx) == [1]
        assert "error parsing query" in await writer.execute("NONSENSE")
        assert "fields not supported" in await writer.execute("DELETE FROM m WHERE v = 1")


async def test_a_400_about_the_whole_request_holds_the_points(influx):
    async with InfluxWriter(influx.url, "") as writer:
        for values in ([1], [1, 2, 3]):
            with pytest.raises(NotDeliveredError, match=r"whole request .*database is required"):
                await writer.write(points(values))


@pytest.mark.parametrize(
    ("status", "answer", "is_about_the_point"),
    [
        (400, "unable to parse 'm v=': missing field value", True),
        (422, "failure writing points to database: partial write: field type conflict", True),
        (400, "parsing failed for write_lp endpoint", True),
        (400, "line protocol parsing error", True),
        (400, "the Authorization header is malformed", False),
        (422, "too many tables", False),
        (413, "too large", False),
        (400, "something new about m,site=oak,subject=ann", False),
    ],
)
async def test_only_a_known_refusal_sets_a_point_aside(status, answer, is_about_the_point):
    """The first four are 2.x's and 3's words. Neither runs here."""
    with HttpReceiver() as server:
        server.status, server.body = status, json.dumps({"error": answer}).encode()
        if is_about_the_point:
            assert len(await write(server.url, [1])) == 1
        else:
            with pytest.raises(NotDeliveredError, match="whole request") as raised:
                await write(server.url, [1])
            assert "ann" not in str(raised.value)


@pytest.mark.parametrize(
    ("status", "answer", "is_final"),
    [
        (200, "default retention policy not set for: sleepward", True),
        (200, "insufficient permissions", True),
        (500, "This feature is not implemented: DELETE", True),
        (200, "query interrupted", False),
        (200, "max-concurrent-queries limit exceeded(1, 1)", False),
        (400, "the Authorization header is malformed", False),
        (404, "404 page not found", False),
    ],
)
async def test_only_a_known_refusal_ends_a_deletion(status, answer, is_final):
    with HttpReceiver() as server:
        server.status, server.body = status, json.dumps({"results": [{"error": answer}]}).encode()
        async with InfluxWriter(server.url, "sleepward") as writer:
            if is_final:
                assert answer in await writer.execute("DELETE FROM m")
            else:
                with pytest.raises(NotDeliveredError, match="did not finish deleting"):
                    await writer.execute("DELETE FROM m")


async def test_a_refusal_after_part_was_deleted_is_not_final(influx):
    async with InfluxWriter(influx.url, "sleepward") as writer:
        await writer.write(points([0]))
        with pytest.raises(NotDeliveredError, match="did not finish deleting"):
            await writer.execute("DELETE FROM m; NONSENSE")
