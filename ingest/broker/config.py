"""The embedded broker's options, and the files in its folder that they become."""

import json
import resource
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ingest.broker.auth_callout import LOGIN_SECONDS
from ingest.broker.certificate import CertificateFiles, MqttCertificate
from ingest.mqtt.address import BrokerAddress

CONFIG_FILE, LOG_FILE = "nats-server.conf", "nats-server.log"
AUTH_USER = "service/gate"
# A session's subscriptions share 65,535, and a reader has three.
MAX_IN_FLIGHT = 65_535 // 3
# Above our own limit, so that a message that is too large reaches us and its reason is kept.
MAX_PAYLOAD_BYTES = 8 * 2**20
# With more than this waiting to be read, the server disconnects a client.
MAX_UNSENT_BYTES = 2**29

_CHAIN_FILE, _KEY_FILE, _LOCAL_FILE = "listener.crt", "listener.key", "local.json"
_FILES_FOR_THE_STORE = 512


@dataclass(frozen=True)
class BrokerOptions:
    sync_always: bool = False
    queue_bytes: int = 2 * 10**9
    max_connections: int = 120_000
    certificate: CertificateFiles | None = None
    source_topics: tuple[str, ...] = ()  # where other makers' readings are published

    @property
    def connections(self) -> int:
        """Each takes a file descriptor, and the store must never run out of those."""
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        if files == resource.RLIM_INFINITY:
            return self.max_connections
        return min(self.max_connections, max(files - _FILES_FOR_THE_STORE, files // 2))


def server_config(folder: Path, listen: BrokerAddress, options: BrokerOptions) -> dict[str, Any]:
    """For a broker that lets anyone in."""
    mqtt: dict[str, Any] = {
        "host": listen.host,
        "port": listen.port,
        "max_ack_pending": MAX_IN_FLIGHT,
        "authorization": {"timeout": LOGIN_SECONDS},
    }
    if options.certificate:
        files = {"cert_file": str(folder / _CHAIN_FILE), "key_file": str(folder / _KEY_FILE)}
        mqtt["tls"] = files | {"timeout": LOGIN_SECONDS}
    return {
        "server_name": "sleepward",
        "listen": "127.0.0.1:-1",
        "log_file": str(folder / LOG_FILE),
        "log_size_limit": 2**20,
        "log_max_num": 3,
        "max_payload": MAX_PAYLOAD_BYTES,
        "max_pending": MAX_UNSENT_BYTES,
        "max_connections": options.connections,
        "write_deadline": "2m",
        "jetstream": {
            "store_dir": str(folder),
            "sync_interval": "always" if options.sync_always else "5s",
            # At this limit it would refuse the service's own session, so the queue has its own.
            "max_file_store": 2**50,
        },
        "mqtt": mqtt,
    }


def authorization(own: BrokerAddress, issuer: str | None) -> dict[str, Any]:
    """Config that admits only the service, and clients approved by the callout's `issuer`."""
    users = [{"user": own.username, "password": own.password}]
    if not issuer:
        return {"authorization": {"users": users}}
    auth = {"user": AUTH_USER, "password": own.password, "allowed_connection_types": ["STANDARD"]}
    callout = {"issuer": issuer, "account": "SYS", "auth_users": [own.username, AUTH_USER]}
    return {
        "accounts": {"SYS": {"users": [auth]}},
        "system_account": "SYS",
        "authorization": {"users": users, "timeout": LOGIN_SECONDS, "auth_callout": callout},
    }


def write_files(folder: Path, config: dict[str, Any], certificate: MqttCertificate | None) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    if (log := folder / LOG_FILE).exists():
        log.replace(log.with_suffix(".log.previous"))
    _write(folder / CONFIG_FILE, json.dumps(config, indent=2, ensure_ascii=False).encode())
    # Copies, so that a restart in the middle of a renewal finds a pair that belongs together.
    if certificate:
        _write(folder / _CHAIN_FILE, certificate.chain)
        _write(folder / _KEY_FILE, certificate.key)
    else:
        (folder / _KEY_FILE).unlink(missing_ok=True)


def new_local_access(folder: Path, host: str, port: int, *, tls: bool) -> BrokerAddress:
    """A login for this run of the service, left where commands on this machine find it."""
    access = {"host": host, "port": port, "password": secrets.token_hex(24), "tls": tls}
    folder.mkdir(mode=0o700, exist_ok=True)
    _write(folder / _LOCAL_FILE, json.dumps(access).encode())
    return _address(folder, access)


def local_access(folder: Path) -> BrokerAddress | None:
    try:
        return _address(folder, json.loads((folder / _LOCAL_FILE).read_bytes()))
    except (OSError, ValueError, KeyError):
        return None


def forget_local_access(folder: Path) -> None:
    (folder / _LOCAL_FILE).unlink(missing_ok=True)


def _address(folder: Path, access: dict[str, Any]) -> BrokerAddress:
    pinned = folder.resolve() / _CHAIN_FILE if access["tls"] else None
    login = "service/local", access["password"]
    return BrokerAddress(access["host"], access["port"], *login, pinned=pinned, version="3.1.1")


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.new")
    draft.touch(mode=0o600)
    draft.write_bytes(content)
    draft.replace(path)
