"""deploy/ without Docker: its files and commands, moved to a test's folder and to loopback."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.servers import Server, free_port, installed

DEPLOY = Path(__file__).parents[2] / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def configure(folder, *arguments, check=True):
    command = [sys.executable, DEPLOY / "configure", "--secrets", folder / "secrets", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def initialise(folder):
    configure(folder, "init", "--timezone", "Europe/Berlin", "localhost", "127.0.0.1")


def variables(text):
    return dict(line.split("=", 1) for line in text.splitlines())


def add_account(folder, *account):
    return variables(configure(folder, "add", *account).stdout)


def environment(folder, name):
    """What Compose would give this service."""
    (file,) = SERVICES[name]["env_file"]
    return variables((folder / file).read_text()) | SERVICES[name].get("environment", {})


class ShippedMosquitto(Server):
    """deploy/mosquitto/mosquitto.conf. `port` is the inner listener, `tls_port` the devices'."""

    def __init__(self, folder):
        port, self.tls_port = free_port(), free_port()
        self.ca_file = folder / "secrets/ca.crt"
        (folder / "broker").mkdir()
        config = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
        for shipped, here in {
            "/mosquitto/secrets": f"{folder}/secrets/mosquitto",
            "/mosquitto/data": f"{folder}/broker",
            "listener 1883": f"listener {port} 127.0.0.1",
            "listener 8883": f"listener {self.tls_port} 127.0.0.1",
        }.items():
            assert shipped in config
            config = config.replace(shipped, here)
        # As root it would become a user who cannot reach the test's folder.
        (folder / "mosquitto.conf").write_text("user root\n" * (os.geteuid() == 0) + config)
        super().__init__(folder, [installed("mosquitto"), "-c", "mosquitto.conf"], port)
