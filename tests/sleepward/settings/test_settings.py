import subprocess
import sys

import pytest

from sleepward.settings import Settings, load_settings
from stream_scoring.errors import InputError


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "sleepward.toml"


def test_a_flag_beats_a_variable_which_beats_the_file(config, monkeypatch):
    text = 'scorer = "file"\nrest_scorer = "file"\nhttp = "[::1]:1"\n[alerts]\nnot_up = true'
    config.write_text(text, encoding="utf-8-sig")
    monkeypatch.setenv("SLEEPWARD_SCORER", "variable")
    monkeypatch.setenv("SLEEPWARD_REST_SCORER", "variable")
    monkeypatch.setenv("SLEEPWARD_MQTT_LISTEN", "localhost:2")
    monkeypatch.setenv("SLEEPWARD_ALERTS__BASELINE_DAYS", "7")
    settings = load_settings(scorer="flag", rest_scorer=None)
    assert (settings.scorer, settings.rest_scorer) == ("flag", "variable")
    assert (settings.http, settings.mqtt_listen) == (("::1", 1), ("localhost", 2))
    assert (settings.alerts.not_up, settings.alerts.baseline_days) == (True, 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grace = 5", "there is no setting called grace"),
        ("grace_seconds = -1", "grace_seconds: .*greater than or equal to 0"),
        ("scorer = sadeh", r"sleepward.toml: Invalid value \(at line 1"),
        ('quiet_hours = "late"', "quiet_hours"),
        ('[sites.oak]\ntimezone = "../x"', "sites.oak.timezone: .* not an IANA zone"),
        ('[[notify]]\nname = "a"\nwebhook = "http://h/hunter2"', "needs a secret"),
        ('[[notify]]\nname = "a"\napprise = "hunter2"\n' * 2, "a name of its own"),
    ],
)
def test_a_mistake_is_named_without_its_secret(config, text, message):
    config.write_text(text)
    with pytest.raises(InputError, match=message) as raised:
        load_settings()
    assert "hunter2" not in str(raised.value)


def test_every_setting_is_documented(pytestconfig):
    page = "".join(path.read_text() for path in (pytestconfig.rootpath / "docs").rglob("*.md"))
    assert [name for name in Settings.model_fields if f"`{name}`" not in page] == []


def test_help_imports_nothing_slow():
    code = "import sys, sleepward.cli; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "typer" in modules
    assert {"numpy", "pydantic", "fastapi", "aiomqtt", "matplotlib"}.isdisjoint(modules)
