"""What can be told from the deployment's files without a Docker engine or a running systemd."""

import re
import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from sleepward.settings import Settings
from tests.support.deployment import DEPLOY, SERVICES, configure, environment, initialise, variables
from tests.support.servers import installed

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deploy")
    initialise(folder)
    return folder


def test_the_compose_file_follows_the_compose_specification():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*check, DEPLOY / "compose.yaml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_mosquitto_may_open_a_file_for_each_of_its_connections():
    config = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    (connections,) = re.findall(r"^max_connections (\d+)", config, re.MULTILINE)
    files = SERVICES["mosquitto"]["ulimits"]["nofile"]
    assert files["hard"] >= files["soft"] > int(connections) + 100


def test_images_are_pinned_checked_and_keep_their_data():
    images = [service["image"] for service in SERVICES.values() if "image" in service]
    for image in [*images, *re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)]:
        assert re.search(r":\d+\.\d+\.\d+", image)
    for service in SERVICES.values():
        assert "healthcheck" in service or ("build" in service and "HEALTHCHECK" in DOCKERFILE)
        assert re.match(r"\w+:/", service["volumes"][0]), "a named volume"
    assert re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE) == ["10001"]


def test_only_mqtt_over_tls_is_open_to_the_network():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert [port for port in ports if "127.0.0.1" not in port] == ["8883:8883"]


def test_all_that_is_mounted_exists_and_a_containers_user_can_read_it(folder):
    mounts = [m for service in SERVICES.values() for m in service["volumes"] if m.startswith("./")]
    for mount in mounts:
        assert mount.endswith(":ro")
        source = mount.split(":")[0]
        if source.startswith("./secrets"):
            for path in (folder / source, *(folder / source).rglob("*")):
                assert path.stat().st_mode & stat.S_IROTH
        else:
            assert any((DEPLOY / source).iterdir())
    assert stat.S_IMODE((folder / "secrets").stat().st_mode) == 0o700
    assert stat.S_IMODE((folder / "secrets/ca.key").stat().st_mode) == 0o600


def test_every_password_is_generated_anew(folder, tmp_path):
    initialise(tmp_path)
    for name, service in SERVICES.items():
        assert not re.search("PASSWORD|SECRET|TOKEN", " ".join(service.get("environment", {})))
        here, there = (
            variables((f / service["env_file"][0]).read_text()) for f in (folder, tmp_path)
        )
        assert here, name
        assert all(len(here[key]) >= 32 and here[key] != there[key] for key in here)


def test_every_variable_is_one_that_its_reader_knows(folder):
    settings = {f"SLEEPWARD_{name.upper()}" for name in Settings.model_fields}
    assert environment(folder, "sleepward").keys() - settings == {"SLEEPWARD_CONFIG"}
    source = (DEPLOY / "grafana/datasources/sleepward.yaml").read_text()
    given = {name for name in environment(folder, "grafana") if not name.startswith("GF_")}
    assert set(re.findall(r"\$\{?(\w+)", source)) == given


def test_the_build_gets_what_the_wheel_needs_and_nothing_else():
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    rules = (DEPLOY.parent / ".dockerignore").read_text().splitlines()
    assert rules[1] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == {
        *packages,
        *("LICENSE", "README.md", "pyproject.toml", "requirements/runtime.txt"),
    }


def test_init_needs_no_time_zone_and_says_which_it_took(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    assert "time zone is Asia/Tokyo" in configure(tmp_path, "init", "sleepward.example").stdout
    assert 'timezone = "Asia/Tokyo"' in (tmp_path / "secrets/sleepward.toml").read_text()
    assert (tmp_path / "secrets/page/server.crt").exists()

    rules = tmp_path / "secrets/mosquitto/acl"
    current = rules.read_text()
    rules.write_text("# an earlier release's")
    configure(tmp_path, "upgrade")
    assert rules.read_text() == current


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "sleepward.service").read_text()
    here = unit.replace("/opt/sleepward/bin", str(Path(sys.executable).parent))
    (tmp_path / "sleepward.service").write_text(here)
    command = [installed("systemd-analyze"), "verify", tmp_path / "sleepward.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "sleepward.service" not in done.stderr, "an unknown key is only a warning"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("init", "--timezone", "UTC", "localhost"), "exists already"),
        (("add", "device", "north", "#"), "an id is 1 to 64"),
        (("remove", "device", "north", "nobody"), "there is no account"),
        (("renew", "a,DNS:b"), "not a host name"),
    ],
)
def test_configure_refuses_and_changes_nothing(folder, arguments, cause):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    done = configure(folder, *arguments, check=False)
    assert done.returncode == 2
    assert cause in done.stderr
    assert contents() == before
