"""`sleepward serve` and `sleepward demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from sleepward.cli.options import (
    DataFolder,
    RestScorer,
    Scorer,
    SiteTimezone,
    StageScorer,
    load_settings,
)

Mqtt = Annotated[
    str | None,
    Option(
        metavar="URL", help="The site's broker, as mqtt://HOST:PORT. [default: the embedded one]"
    ),
]
MqttListen = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT", help="Where the embedded broker listens. [default: 127.0.0.1:1883]"
    ),
]
Influx = Annotated[str | None, Option(metavar="URL", help="Also write to this InfluxDB.")]
Http = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Where the page and API listen. [default: 127.0.0.1:8080]"),
]


def serve(
    data: DataFolder = None,
    mqtt: Mqtt = None,
    mqtt_listen: MqttListen = None,
    influx: Influx = None,
    http: Http = None,
    timezone: SiteTimezone = None,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
    stage_scorer: StageScorer = None,
    grace_seconds: Annotated[
        float | None,
        Option(metavar="N", help="How long finals wait for missing epochs. [default: 21600]"),
    ] = None,
) -> None:
    """Run the service until Ctrl-C or SIGTERM."""
    from sleepward.app import Running, run

    async def announce(running: Running) -> None:
        print(f"Sleepward is at {running.url} and takes MQTT at {running.broker}", flush=True)

    settings = load_settings(
        data=data,
        mqtt=mqtt,
        mqtt_listen=mqtt_listen,
        influx=influx,
        http=http,
        timezone=timezone,
        scorer=scorer,
        rest_scorer=rest_scorer,
        stage_scorer=stage_scorer,
        grace_seconds=grace_seconds,
    )
    run(settings, announce)


def demo(
    http: Http = None,
    mqtt_listen: MqttListen = None,
    influx: Influx = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The ward's zone. [default: this machine's]")
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="DIR", help="Keep its data here. [default: a temporary folder]")
    ] = None,
) -> None:
    """Run the service with a simulated ward, and print the page's address."""
    from sleepward.demo.run import run_demo

    run_demo(data, http=http, mqtt_listen=mqtt_listen, influx=influx, timezone=timezone)
