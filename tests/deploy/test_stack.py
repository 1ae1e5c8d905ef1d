"""Compose's services but for Grafana, as plain processes with Compose's own settings."""

import json
import os
import re
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack

import httpx

from tests.support.deployment import (
    DEPLOY,
    SERVICES,
    ShippedMosquitto,
    add_account,
    environment,
    initialise,
)
from tests.support.servers import SLEEPWARD, Influx, Server, free_port, wait_for


def create_users_as_the_image_does(influx, env):
    admin = env["INFLUXDB_ADMIN_USER"], env["INFLUXDB_ADMIN_PASSWORD"]
    influx.query(f"CREATE USER \"{admin[0]}\" WITH PASSWORD '{admin[1]}' WITH ALL PRIVILEGES")
    influx.query(f"CREATE DATABASE {env['INFLUXDB_DB']}", auth=admin)
    for right in ("READ", "WRITE"):
        user, password = env[f"INFLUXDB_{right}_USER"], env[f"INFLUXDB_{right}_USER_PASSWORD"]
        influx.query(f"CREATE USER \"{user}\" WITH PASSWORD '{password}'", auth=admin)
        influx.query(f'GRANT {right} ON {env["INFLUXDB_DB"]} TO "{user}"', auth=admin)


def is_healthy_by_the_dockerfile(port, env):
    command = re.search(r"^ +CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    _, *arguments = json.loads(command.replace("8080", str(port)))
    done = subprocess.run([sys.executable, *arguments], capture_output=True, env=os.environ | env)
    return done.returncode == 0


def test_the_guides_line_reaches_the_database_that_grafana_reads(tmp_path):
    initialise(tmp_path)
    login = add_account(tmp_path, "device", "north", "watch-7")
    with ExitStack() as stack:
        broker = stack.enter_context(ShippedMosquitto(tmp_path))
        influx = Influx(tmp_path / "influx")
        influx.env = environment(tmp_path, "influxdb")
        stack.enter_context(influx)
        create_users_as_the_image_does(influx, influx.env)
        _, *ping = SERVICES["influxdb"]["healthcheck"]["test"]
        subprocess.run([p.replace("http://influxdb:8086", influx.url) for p in ping], check=True)

        port, env = free_port(), environment(tmp_path, "sleepward")
        env |= {
            "SLEEPWARD_CONFIG": str(tmp_path / "secrets/sleepward.toml"),
            "SLEEPWARD_MQTT": f"mqtt://127.0.0.1:{broker.port}",
            "SLEEPWARD_INFLUX": influx.url,
            "SLEEPWARD_HTTP": f"127.0.0.1:{port}",
        }
        for name in ("SLEEPWARD_HTTP_TLS_CERT", "SLEEPWARD_HTTP_TLS_KEY"):
            env[name] = env[name].replace("/etc/sleepward-page", str(tmp_path / "secrets/page"))
        (tmp_path / "service").mkdir()
        assert not is_healthy_by_the_dockerfile(port, env)
        stack.enter_context(Server(tmp_path / "service", [*SLEEPWARD, "serve"], port, env))
        wait_for(lambda: is_healthy_by_the_dockerfile(port, env))

        guide = (DEPLOY.parent / "docs/devices/guide.md").read_text()
        line = re.search(r"```sh\n(mosquitto_pub.*?)```", guide, re.DOTALL)[1]
        line = line.replace("sleepward.example", "127.0.0.1").replace("8883", str(broker.tls_port))
        began = time.time()
        subprocess.run(
            ["sh", "-c", line], env=os.environ | login, cwd=tmp_path / "secrets", check=True
        )

        grafana = environment(tmp_path, "grafana")
        reader = tuple(grafana[f"SLEEPWARD_GRAFANA_INFLUX_{x}"] for x in ("USERNAME", "PASSWORD"))
        database = grafana["SLEEPWARD_INFLUX_DATABASE"]
        rows = wait_for(lambda: influx.query("SELECT * FROM provisional", database, reader))
        assert [(row["site"], row["subject"], row["count"]) for row in rows] == [
            ("north", "watch-7", count) for count in (12, 0, 340)
        ]
        assert abs(rows[0]["time"] - began) < 600

        write = {"url": f"{influx.url}/write", "params": {"db": database}, "content": "x y=1"}
        assert httpx.post(**write, auth=reader).status_code == 403
        assert httpx.post(**write).status_code == 401
        trust = ssl.create_default_context(cafile=broker.ca_file)
        devices = f"https://127.0.0.1:{port}/api/v1/devices"
        assert httpx.get(devices, verify=trust).status_code == 401
        admin = ("sleepward", env["SLEEPWARD_HTTP_PASSWORD"])
        (device,) = httpx.get(devices, auth=admin, verify=trust).json()
        assert device["heard_at"].endswith(("+01:00", "+02:00")), "Europe/Berlin"
