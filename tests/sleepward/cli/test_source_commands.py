"""Sources in sleepward.toml, and `sleepward sources try`."""

import json

import pytest

from sleepward.broker.sources import check_sources
from sleepward.settings import load_settings
from stream_scoring.errors import InputError
from tests.support.maintenance import command

PLAIN = 'site = "oak"\ntopic = "acme/+"\ndevice = "_topic[1]"\ntime = "t"\ncount = "n"\n'
LORA = 'preset = "chirpstack"\nsite = "oak"\n'


@pytest.fixture
def configure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text: (tmp_path / "sleepward.toml").write_text(f"[sources.a]\n{text}")


def try_message(name, message, *flags):
    return command("sources", "try", name, "-", *flags, typed=json.dumps(message))


def test_it_shows_the_epochs_and_each_refusal(configure, tmp_path):
    configure(PLAIN + 'light = "lux"')
    records = [{"t": 1772403300, "n": [4, None], "lux": 9}, {"t": 1772409300, "n": -1}, {"n": 1}]
    done = try_message("a", records, "--topic", "acme/w1")
    assert [line.split() for line in done.stdout.splitlines()] == [
        ["site", "device", "start", "seconds", "count", "light"],
        ["oak", "w1", "2026-03-01T22:15:00+00:00", "60", "4.0", "9.0"],
        ["oak", "w1", "2026-03-01T22:16:00+00:00", "60", "-", "9.0"],
    ]
    assert done.exit_code == 1
    assert "time: there is nothing at t" in done.stderr
    assert "counts[0]: Input should be greater than or equal to 0" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["sleepward.toml"]

    done = try_message("senml", [{"n": "w2:activity", "t": 1772403300, "v": 3}], "--json")
    assert (done.exit_code, json.loads(done.stdout)[0]["device"]) == (0, "w2")
    for arguments, reason in (
        (("a", {}), "give it with --topic"),
        (("a", {}, "--topic", "acme/w1/up"), "subscribes to acme/"),
        (("b", {}), "sources and presets are: a, chirpstack"),
    ):
        with pytest.raises(InputError, match=reason):
            try_message(*arguments)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('preset = "ttn"', "preset must be one of chirpstack"),
        ('preset = "senml"', "sources.a.site: Field required"),
        (LORA + 'cuont = "n"', "no setting called sources.a.cuont"),
        (LORA + 'count = "object.move-count"', "sources.a.count: is not a JMESPath"),
        (LORA + 'count = "total(n)"', "Unknown function"),
        (LORA + 'time = "_received"', "_received needs qos = 0"),
        (LORA + "epoch_seconds = 600", "must divide 60"),
        (LORA + "cumulative = true\nwraps_at = 256", "wraps_at needs a smaller max_count"),
        (LORA + "max_count = 5", "need cumulative = true"),
        (LORA + 'topic = "a/#/b"', "one whole level"),
        (LORA + 'topic = "+/oak/w1/state"', "must begin with a name"),
        (LORA + 'topic = "sleepward/#"', "must begin with a name"),
        (LORA + 'password = "secret"', "needs broker"),
        (LORA + 'broker = "tcp://u:secret@host"', "sources.a: broker: must be mqtt://"),
        (LORA + 'broker = "mqtts://localhost"\nca_file = "none"', "sources.a: ca_file: none"),
        ('preset = "ruuvi"\nsite = "oak"', "decoder"),
        ('preset = "ruuvi"\nsite = "oak"\ndecoder = "x"', "sources.a: decoder must be one of"),
        (LORA + "[sources.b]\n" + LORA.replace("oak", "elm"), "different sites, but share topics"),
    ],
)
def test_bad_settings_are_refused_at_the_start(configure, text, reason):
    configure(text)
    with pytest.raises(InputError, match=reason) as error:
        check_sources(load_settings())
    assert "secret" not in str(error.value)


def test_a_secret_can_come_from_a_variable(configure, monkeypatch):
    configure(LORA + 'broker = "mqtt://localhost"')
    monkeypatch.setenv("SLEEPWARD_SOURCES__A__PASSWORD", "1234")
    assert load_settings().sources["a"].password.get_secret_value() == "1234"
