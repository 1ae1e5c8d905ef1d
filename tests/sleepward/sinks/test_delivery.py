"""The real service, telling real receivers."""

import base64
import hashlib
import hmac
import json
import signal
import subprocess
import time
from email import message_from_bytes, policy
from types import SimpleNamespace

import pytest
import standardwebhooks
from aiosmtpd.controller import Controller

from sleepward.alerts import lifecycle
from sleepward.sinks.notifications import Webhook, send_if_current
from storage.outbox import NotDeliveredError
from stream_scoring.errors import InputError
from tests.support.receivers import HttpReceiver
from tests.support.servers import free_port, installed, sleepward, wait_for

NAME = '<b>O\'Brien</b>, "Zoë"'


@pytest.fixture
def hook():
    with HttpReceiver() as receiver:
        yield receiver


@pytest.fixture
def mailbox():
    mails = []

    async def keep(server, session, envelope):
        mails.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"

    server = Controller(
        SimpleNamespace(handle_DATA=keep), "127.0.0.1", free_port(), ready_timeout=60
    )
    server.start()
    yield SimpleNamespace(port=server.port, mails=mails)
    server.stop()


def config(hook, mailbox):
    return f"""
        digest_time = "off"
        [[notify]]
        name = "hook"
        webhook = "{hook.url}/token-in-path"
        secret = "hook-secret"
        [[notify]]
        name = "mail"
        apprise = "mailto://127.0.0.1:{mailbox.port}?from=ward@example.org&to=nurse@example.org"
    """


def first_message(service, topic):
    command = [installed("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(service.mqtt_port)]
    options = ["-t", topic, "-C", "1", "-W", "100", "-q", "1", "-c", "-i", topic[-5:]]
    return json.loads(subprocess.run(command + options, capture_output=True, check=True).stdout)


def test_an_alert_reaches_every_receiver_through_an_outage_and_a_crash(
    serve, mosquitto, hook, mailbox
):
    hook.status = 503
    service = serve(broker=mosquitto, config=config(hook, mailbox))
    service.run("residents", "enrol", "oak/ann", "--name", NAME, "--device", "w1")
    subscribe = [installed("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-E"]
    subprocess.run(
        [*subscribe, "-t", "sleepward/+/+/alerts", "-q", "1", "-c", "-i", "lerts"], check=True
    )
    epoch = {"start": int(time.time()) + 1, "epoch_seconds": 60, "counts": [900], "battery": 4}
    service.publish([("sleepward/oak/w1/epochs", epoch)])

    wait_for(lambda: "notify:hook" in service.http.get("/healthz").json()["problems"])
    mail = wait_for(lambda: mailbox.mails)[0]
    service.stop(signal.SIGKILL)
    hook.status = 204
    service.start()
    wait_for(lambda: hook.received[-1].status == 204)

    (alert,) = service.http.get("/api/v1/alerts").json()
    assert {request.headers["webhook-id"] for request in hook.received} == {f"{alert['id']}-0"}
    _, headers, body, _ = hook.received[-1]
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    signature = base64.b64encode(hmac.new(b"hook-secret", signed, hashlib.sha256).digest())
    assert headers["webhook-signature"] == f"v1,{signature.decode()}"
    told = json.loads(body)["alert"]
    assert told.items() <= alert.items()  # the API adds who answered it
    assert (told["state"], json.loads(body)["title"]) == ("open", NAME)

    assert mail["Subject"] == NAME
    assert alert["message"] in mail.get_body(("plain",)).get_content()
    assert first_message(service, "sleepward/+/+/alerts")["alert"] == told
    assert first_message(service, "sleepward/oak/ann/state")["state"] == "wake"
    for private in ("Brien", "hook-secret", "token-in-path"):
        assert private not in service.log
    assert b"token-in-path" not in b"".join(
        path.read_bytes() for path in service.data.glob("journal*")
    )

    # A command beside the service tells the same receivers.
    service.run("alerts", "acknowledge", alert["id"])
    wait_for(lambda: json.loads(hook.received[-1].body)["type"] == "alert.acknowledged")


def test_the_test_command_says_which_target_fails(tmp_path, mosquitto, hook, mailbox):
    (tmp_path / "sleepward.toml").write_text(config(hook, mailbox))
    command = ("alerts", "test", "--mqtt", mosquitto.url)
    assert sleepward(*command, cwd=tmp_path).stdout.count(": sent") == 3
    assert json.loads(hook.received[0].body)["type"] == "test"
    assert mailbox.mails[0]["Subject"] == "Sleepward test"
    hook.status = 401
    done = sleepward(*command, cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert "notify:hook: FAILED: the webhook answered 401" in done.stdout


async def test_the_standard_webhooks_library_verifies_new_secrets_and_old_ones(hook):
    new, old = sleepward("alerts", "secret").stdout.strip(), "a long random text"
    converted = f"whsec_{base64.b64encode(old.encode()).decode()}"  # as the manual says
    for ours, theirs in ((new, new), (new.rstrip("="), new), (old, converted)):
        await Webhook(hook.url, ours)({"id": "a"})
        _, headers, body, _ = hook.received[-1]
        assert standardwebhooks.Webhook(theirs).verify(body, headers) == {"id": "a"}
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        standardwebhooks.Webhook(new).verify(body, headers)
    for bad in ("whsec_", "whsec_…", "whsec_a b"):
        with pytest.raises(InputError, match="sleepward alerts secret"):
            Webhook(hook.url, bad)


async def test_a_webhook_follows_no_redirect_and_sets_a_refused_notice_aside(hook):
    with HttpReceiver() as elsewhere:
        hook.status, hook.headers = 307, {"Location": elsewhere.url}
        with pytest.raises(NotDeliveredError, match="307"):
            await Webhook(hook.url, "s")({"id": "a"})
        assert elsewhere.received == []
    hook.status = 422
    assert await Webhook(hook.url, "s")({"id": "a"}) == [
        ("the webhook answered 422", b'{"id": "a"}', 1)
    ]


async def test_what_ended_during_quiet_hours_wakes_nobody_after_them(new_ward, hook):
    ward = new_ward(quiet_hours="21:00-07:00")
    ward.live("w1", battery=5)
    ward.live("w2", battery=5)
    seen, unseen = ward.alerts()
    with ward.context.write() as tx:
        lifecycle.act(tx, seen.id, "resolve")
    await send_if_current(ward.context, Webhook(hook.url, "s"), ward.outbox())
    sent = [json.loads(request.body) for request in hook.received]
    assert [(notice["alert"]["id"], notice["type"]) for notice in sent] == [
        (unseen.id, "alert.opened"),
        (seen.id, "alert.resolved"),
    ]


def test_a_notice_that_apprise_cannot_send_holds_up_no_other(serve, hook):
    hook.status = 500
    target = {"name": "chat", "apprise": hook.url.replace("http", "json")}
    service = serve(config='digest_time = "off"', env={"SLEEPWARD_NOTIFY": json.dumps([target])})
    low = {"start": int(time.time()), "epoch_seconds": 60, "counts": [9], "battery": 4}
    service.publish([("sleepward/oak/w1/epochs", low)])
    wait_for(lambda: hook.received)
    service.publish([("sleepward/oak/w2/epochs", low)])
    wait_for(lambda: any(b"device w2" in request.body for request in hook.received))
