"""What deploy/cluster holds. The other tests here run the nodes that it sets up."""

import subprocess
import sys
from pathlib import Path

import pytest

from sleepward.cluster.nodes.connection import tls_context
from sleepward.settings import Settings
from stream_scoring.errors import InputError
from tests.support.cluster import CONFIGURE
from tests.support.servers import installed


def configure(*arguments):
    return subprocess.run([sys.executable, CONFIGURE, *arguments], capture_output=True, text=True)


def test_secrets_are_private_and_only_certificates_are_ever_replaced(tmp_path):
    folder, nodes = tmp_path / "secrets", ("n1.example.org", "n2.example.org", "192.0.2.3")

    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    assert "three different" in configure("init", folder, *nodes[:2], nodes[0]).stderr
    assert configure("init", folder, *nodes).returncode == 0
    before = contents()
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *before))
    assert "exists already" in configure("init", folder, *nodes).stderr
    assert configure("renew", folder, "--alias", "mqtt.example.org").returncode == 0
    changed = [path.name for path, content in contents().items() if content != before[path]]
    assert sorted(changed) == ["node.crt"] * 3 + ["node.key"] * 3
    check = [installed("openssl"), "verify", "-x509_strict", "-CAfile", folder / "ca.crt"]
    for name in (nodes[0], "mqtt.example.org"):
        certificate = folder / "nodes" / nodes[0] / "node.crt"
        subprocess.run([*check, "-verify_hostname", name, certificate], check=True)


@pytest.mark.parametrize("name", ["sleepward-node.service", "sleepward-worker.service"])
def test_systemd_takes_the_unit(tmp_path, name):
    unit = CONFIGURE.with_name(name).read_text()
    (tmp_path / name).write_text(
        unit.replace("/opt/sleepward/bin", str(Path(sys.executable).parent))
    )
    command = [installed("systemd-analyze"), "verify", tmp_path / name]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert name not in done.stderr, "an unknown key is only a warning"


def test_nodes_off_loopback_need_a_password_and_get_tls():
    nodes = ["n1.example.org:4222"]
    with pytest.raises(InputError, match="set cluster_password"):
        tls_context(Settings(cluster_nodes=nodes))
    assert tls_context(Settings(cluster_nodes=nodes, cluster_password="p")).check_hostname
