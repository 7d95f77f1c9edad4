"""``rtms streams`` lists LSL streams, and ``rtms replay`` sends a recording as one."""

import time
from argparse import Namespace
from dataclasses import replace
from threading import Event

from rtms.cli.console import print_table, say
from rtms.cli.options import Command, Parser, add_settings, settings_from
from rtms.core.files import to_json
from rtms.core.options import File, Flag, Number, Text
from rtms.core.text import counted, printable

_REPLAY_EXAMPLE = "rtms replay night.edf --wait --speed 10 --local"


def _add_streams_arguments(parser: Parser) -> None:
    parser.add("--json", Flag(), "print the list as JSON")
    parser.add("--timeout", Number(0, 600, "S"), "how long to search", 1.0)
    words = "how long to measure each stream's rate, losses, unit and triggers"
    parser.add("--listen", Number(0, 600, "S"), words, 3.0)
    parser.add_shared("--local")
    add_settings(parser, only=("channels", "exclude", "montage", "rate"))


def _run_streams(options: Namespace) -> None:
    from rtms.live.discovery import Directory
    from rtms.live.network import configure
    from rtms.live.survey import survey

    settings = settings_from(options)
    configure(options.local)
    directory = Directory()
    time.sleep(options.timeout)
    directory.settle()
    reports = survey(directory.streams(), settings, options.listen)
    if options.json:
        print(to_json([report._asdict() for report in reports], indent=1))
    elif not reports:
        say("No LSL stream is visible. Start the amplifier's LSL connector, or rtms replay FILE.")
    else:
        rows = [("name", "type", "channels", "rate", "computer", "can be analysed")]
        for each in reports:
            rate = f"{each.rate:g} Hz" if each.rate else "irregular"
            verdict = f"{'Yes' if each.analysable else 'No'}. {each.verdict}"
            rows.append((each.name, each.type, str(each.channels), rate, each.host, verdict))
        print_table(rows)
        for each in reports:
            if each.heard:
                say(f'"{each.name}" on {each.host}: {each.heard}')


def _add_replay_arguments(parser: Parser) -> None:
    parser.add("file", File(), "any recording that analyze reads")
    parser.add("--name", Text("NAME"), "the stream's name (default: the file's)")
    parser.add_shared("--speed")
    words = "the number of samples in each chunk (default: 50 chunks per second)"
    parser.add("--chunk", Number(1, 100_000, "N", int), words)
    parser.add("--loop", Flag(), "start again at the end")
    parser.add("--wait", Flag(), "start once a consumer is connected")
    parser.add_shared("--local")
    add_settings(parser, only=("stream", "rate"))


def _run_replay(options: Namespace) -> None:
    from rtms.io.formats import open_recording
    from rtms.live.network import configure
    from rtms.live.player import Player, describe_recording, in_microvolts, passages_of
    from rtms.live.process import stop_on_signals

    recording = in_microvolts(open_recording(options.file, settings_from(options)))
    for note in recording.notes:
        say(f"Warning: {note}")
    name = printable(options.name or options.file.stem)
    configure(options.local)
    stop = Event()
    with stop_on_signals(stop):
        description = describe_recording(recording, name, options.speed)
        player = Player(replace(description, waits=options.wait), stop)
        say(
            f'Stream "{name}": {counted(len(recording.channels), "channel")} at '
            f"{recording.rate:g} Hz, {recording.length / recording.rate:g} s, "
            f"{counted(len(recording.markers), 'marker')}."
        )
        if options.wait:
            say("Waiting for a consumer, such as rtms monitor.")
            player.wait_for_consumer()
        if not stop.is_set():
            say(f"Playing at {options.speed:g} times real time. Ctrl-C stops.")
            player.play(passages_of(recording, options.loop), options.chunk)
        player.close()
    say("Stopped." if stop.is_set() else "The recording has ended.")


COMMANDS = {
    "streams": Command(_add_streams_arguments, _run_streams, "rtms streams"),
    "replay": Command(_add_replay_arguments, _run_replay, _REPLAY_EXAMPLE),
}
