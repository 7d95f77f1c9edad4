"""The floor: pass a stream on, and compute nothing. Arguments: the source's name, and ours."""

import sys

import pylsl


def main(source: str, name: str) -> None:
    (found,) = pylsl.resolve_byprop("name", source, timeout=30)
    info = pylsl.StreamInfo(
        f"{name}-states", "Relay", found.channel_count(), found.nominal_srate(), source_id=name
    )
    inlet, outlet = pylsl.StreamInlet(found), pylsl.StreamOutlet(info)
    while True:
        chunk, stamps = inlet.pull_chunk(timeout=0.1, min_samples=1, as_numpy=True)
        if len(stamps):
            outlet.push_chunk(chunk, stamps[-1])


if __name__ == "__main__":
    main(*sys.argv[1:])
