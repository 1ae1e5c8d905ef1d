"""`sleepward grafana`."""

from pathlib import Path
from typing import Annotated
from urllib.parse import unquote, urlsplit

from typer import Argument, Option, Typer

from stream_scoring.errors import InputError

grafana_app = Typer(help="Install the Grafana dashboards.", no_args_is_help=True)


@grafana_app.command()
def push(
    grafana: Annotated[str | None, Option(metavar="URL", help="Grafana's address.")] = None,
    influx: Annotated[
        str | None,
        Option(metavar="URL", help="InfluxDB as Grafana reaches it. [default: the service's]"),
    ] = None,
) -> None:
    """Install or update the folder, datasource and dashboards in a running Grafana.

    Log in with SLEEPWARD_GRAFANA_TOKEN or SLEEPWARD_GRAFANA_PASSWORD. Give Grafana a read-only
    login to InfluxDB with SLEEPWARD_GRAFANA_INFLUX_USERNAME and SLEEPWARD_GRAFANA_INFLUX_PASSWORD.
    """
    from dashboards.grafana.catalogue import datasource, without_login
    from dashboards.grafana.push import push as push_all
    from sleepward.settings import load_settings, reveal

    settings = load_settings(grafana=grafana, grafana_influx=influx)
    url, own_influx = reveal(settings.grafana), reveal(settings.grafana_influx)
    influx_url = own_influx or reveal(settings.influx)
    if not url:
        raise InputError("say where Grafana is, with --grafana URL")
    if not influx_url:
        raise InputError("say where Grafana finds InfluxDB, with --influx URL")
    grafana_at, influx_at = without_login(url, "grafana"), without_login(influx_url, "influx")
    # Never the service's own login: every Grafana viewer can send queries with this one.
    reader = _login(
        own_influx, settings.grafana_influx_username, reveal(settings.grafana_influx_password)
    )
    user, password = _login(url, settings.grafana_username, reveal(settings.grafana_password))
    login = reveal(settings.grafana_token) or ((user, password) if password else None)
    source = datasource(influx_at, settings.influx_database, *reader)
    for address in push_all(grafana_at, login, source):
        print(address)


@grafana_app.command()
def files(
    folder: Annotated[Path, Argument(metavar="DIR", help="Such as /etc/grafana/provisioning.")],
) -> None:
    """Write Grafana's provisioning files. They hold no secret."""
    from dashboards.grafana.provisioning import write_files

    for path in write_files(folder):
        print(path)


def _login(url: str | None, user: str, password: str | None) -> tuple[str, str | None]:
    """A login in the URL beats the one given beside it."""
    parts = urlsplit(url or "")
    return unquote(parts.username or "") or user, unquote(parts.password or "") or password
