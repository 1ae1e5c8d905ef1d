"""Real TLS, on the embedded broker's listener and towards a site's Mosquitto."""

import asyncio
import contextlib
import ssl

import aiomqtt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.consumer import consume
from ingest.mqtt.publisher import publisher
from sleepward.broker.startup import broker_of
from sleepward.settings import Settings
from stream_scoring.errors import InputError
from tests.support.brokers import Authority, Broker, gets_in, until
from tests.support.servers import Mosquitto

TOPIC = "sleepward/north/w1/epochs"


async def test_renewal_loses_nothing_and_bad_files_change_nothing(tmp_path):
    old, new = Authority(tmp_path, "old"), Authority(tmp_path, "new")
    # Another name, and run out: the service must get to its queue even so.
    chain, key = old.issue("server", "elsewhere.example", days=-1)
    broker = Broker(tmp_path / "data", mqtt_tls_cert=chain, mqtt_tls_key=key)
    device = broker.add("device", "north", "w1")
    trusting = ssl.create_default_context(cafile=new.file)
    async with broker:
        await broker.queued()
        async with broker.own() as command:
            await command.publish(TOPIC, "before", qos=1)
        await until(lambda: "ran out on" in broker.problem("mqtt_certificate"))
        with pytest.raises(aiomqtt.MqttError, match="CERTIFICATE_VERIFY_FAILED"):
            await gets_in(broker.client(device, tls_context=trusting))

        pid = broker.pid
        new.issue("server", "127.0.0.1")
        await broker.restarted_since(pid)
        await until(lambda: not broker.problem("mqtt_certificate"))
        async with broker.client(device, tls_context=trusting) as client:
            key.write_text("half a renewal")
            await until(lambda: "not a PEM private key" in broker.problem("mqtt_certificate"))
            await client.publish(TOPIC, "after", qos=1)

        old.issue("server", "127.0.0.1", curve=ec.SECP256K1())  # which Go does not take
        await until(lambda: "refused the new" in broker.problem("mqtt_certificate"))
        assert await gets_in(broker.client(device, tls_context=trusting))
        with pytest.raises(aiomqtt.MqttError):
            await gets_in(broker.client(device, timeout=0.5))
        assert await broker.queued() == [b"before", b"after"]

        # Our own connection trusts that one certificate, and not all that its issuer signs.
        sibling, _ = new.issue("sibling", "127.0.0.1")
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            async with publisher(BrokerAddress("127.0.0.1", broker.address.port, pinned=sibling)):
                pass


async def test_the_consumer_reaches_its_own_broker_after_the_certificate_has_run_out(tmp_path):
    def on_connection(problem):
        assert problem is None

    chain, key = Authority(tmp_path).issue("server", "elsewhere.example", days=-1)
    async with Broker(tmp_path / "data", mqtt_tls_cert=chain, mqtt_tls_key=key) as broker:
        await broker.queued()
        async with broker.own() as command:
            await command.publish(TOPIC, "waiting", qos=1)
        source = consume(broker.address, "sleepward", on_connection)
        async with contextlib.aclosing(source), asyncio.timeout(120):
            deliveries = (await anext(source)).deliveries
    assert [each.payload for each in deliveries] == [b"waiting"]


@pytest.mark.parametrize(
    ("chain", "key", "cause"),
    [
        ("server.crt", None, "set both"),
        ("none.crt", "server.key", "mqtt_tls_cert: .*No such file"),
        ("server.key", "server.key", "is not a PEM certificate"),
        ("server.crt", "ca.key", "is not the key of"),
    ],
)
async def test_bad_files_stop_the_start_with_their_cause(tmp_path, chain, key, cause):
    Authority(tmp_path).issue("server", "127.0.0.1")
    files = {"mqtt_tls_cert": tmp_path / chain, "mqtt_tls_key": key and tmp_path / key}
    with pytest.raises(InputError, match=cause):
        await Broker(tmp_path / "data", **files).__aenter__()


async def test_a_sites_broker_is_verified_and_can_ask_for_our_certificate(tmp_path):
    ca, other = Authority(tmp_path), Authority(tmp_path, "other")
    (chain, key), ours = ca.issue("server", "127.0.0.1"), ca.issue("client", "sleepward")
    config = (
        f"allow_anonymous true\ncafile {ca.file}\ncertfile {chain}\nkeyfile {key}\n"
        "require_certificate true"
    )
    good = {"mqtt_ca_file": ca.file, "mqtt_client_cert": ours[0], "mqtt_client_key": ours[1]}

    async def connect(host="127.0.0.1", **changes):
        settings = Settings(data=tmp_path, mqtt=f"mqtts://{host}:{server.port}", **good | changes)
        async with aiomqtt.Client(**broker_of(settings).client_options(), timeout=60):
            pass

    with Mosquitto(tmp_path / "mosquitto", config) as server:
        await connect()
        for wrong in ({"host": "localhost"}, {"mqtt_ca_file": other.file}, {"mqtt_ca_file": None}):
            with pytest.raises(aiomqtt.MqttError, match="CERTIFICATE_VERIFY_FAILED"):
                await connect(**wrong)
        with pytest.raises(InputError, match="must be a PEM pair"):
            await connect(mqtt_client_key=key)
        with pytest.raises(InputError, match="is not a PEM certificate"):
            await connect(mqtt_ca_file=key)
        nameless = BrokerAddress.from_url(f"mqtts://127.0.0.1:{server.port}", ca_file=ca.file)
        with pytest.raises(aiomqtt.MqttError):
            await gets_in(aiomqtt.Client(**nameless.client_options(), timeout=0.5))
