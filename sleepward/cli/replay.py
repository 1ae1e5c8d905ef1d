"""`sleepward replay`."""

import sys
import time
from typing import Annotated

from typer import Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import DataFolder, FileTimezone, RecordingFile, load_settings
from stream_scoring.errors import InputError


@with_file_options
def replay(
    file: RecordingFile,
    device: Annotated[str, Option(metavar="ID", help="The device to publish as.")],
    mqtt: Annotated[
        str | None, Option(metavar="URL", help="The broker. [default: the embedded one's address]")
    ] = None,
    site: Annotated[str, Option(metavar="ID", help="The site to publish to.")] = "default",
    speed: Annotated[
        float, Option(metavar="N", help="N times real time; 0 is as fast as the broker takes it.")
    ] = 0,
    timezone: FileTimezone = None,
    data: DataFolder = None,
    *,
    file_options: FileOptions,
) -> None:
    """Publish a recording as a wearable would, with its own times, and gaps as nulls."""
    import asyncio

    from ingest.messages.fields import check_clock, epochs_topic
    from ingest.mqtt.publisher import publisher
    from sleepward.broker.startup import broker_of
    from sleepward.runtime.read_with_progress import read_with_progress

    if not speed >= 0:
        raise InputError("--speed must be 0 or more")
    settings = load_settings(data=data, mqtt=mqtt, timezone=timezone)
    broker = broker_of(settings)
    recording = read_with_progress(file, settings.timezone, file_options)
    epochs = recording.epochs
    topic = epochs_topic(site, device, "raw" if recording.samples else "epochs")
    try:
        check_clock(epochs[0].time, epochs[0 if speed else -1].time, time.time())
    except InputError as error:
        raise InputError(f"the service would reject {file}: {error}") from None

    async def publish() -> None:
        async with publisher(broker) as wearable:
            if recording.samples:
                await wearable.send_raw(topic, recording.samples, epochs[0].seconds, speed)
            elif speed:
                await wearable.send_paced(topic, epochs, speed)
            else:
                await wearable.send(topic, epochs)

    asyncio.run(publish())
    print(f"Published {len(epochs):,} epochs to {topic}", file=sys.stderr)
