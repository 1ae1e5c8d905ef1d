"""Wrong passwords for the embedded broker."""

from ingest.broker.auth_callout import MqttLogin
from sleepward.broker.guessing import GuessLimit
from tests.support.brokers import Broker, gets_in


async def test_guessing_is_stopped_and_shown_but_a_stale_password_locks_nobody_out(tmp_path):
    async def tries(password):
        return await gets_in(broker.client({"username": "sleepward", "password": password}))

    async with Broker(tmp_path, mqtt_password="right") as broker:
        device = broker.add("device", "oak", "w1")
        assert [await tries(each) for each in [*["old"] * 10, "right"]] == [*[False] * 10, True]
        assert not broker.problem("mqtt_logins")
        for guess in range(5):
            assert not await tries(f"guess {guess}")
        assert not await tries("right")
        assert "too many wrong passwords" in broker.problem("mqtt_logins")
        assert await gets_in(broker.client(device))
        assert "127.0.0.1" in (broker.folder / "nats-server.log").read_text()


def test_guesses_from_many_addresses_spare_those_that_have_logged_in_and_are_forgiven():
    def login(number):
        return MqttLogin("sleepward", f"guess {number}", "", f"192.0.2.{number}")

    now = 0
    limit = GuessLimit(lambda: now)
    limit.note(login(200), is_shared=True, is_right=True)
    for number in range(30):
        limit.note(login(number), is_shared=True, is_right=False)
    assert limit.is_exceeded(login(100), is_shared=True)
    assert not limit.is_exceeded(login(200), is_shared=True)
    now = 60
    assert not limit.is_exceeded(login(100), is_shared=True)
