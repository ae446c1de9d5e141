"""Movies, decoded by FFmpeg through PyAV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.extras import optional
from vsi_fenicsx.data.images import played_grid
from vsi_fenicsx.data.limits import check_size
from vsi_fenicsx.data.options import ReadOptions
from vsi_fenicsx.data.snapshots import Snapshots

# Other containers, such as playlists, may name further files or addresses.
_CONTAINERS = {"format_whitelist": "avi,mov,mp4,matroska,webm"}


def read(path: Path, options: ReadOptions) -> list[Snapshots]:
    """Read the grey levels of the only video stream."""
    av = optional("av", path)
    with path.open("rb") as file, av.open(file, options=_CONTAINERS) as container:
        if len(streams := container.streams.video) != 1:
            raise InputError(f"{path} has {len(streams)} video streams. Export it with one.")
        stream, about = streams[0], streams[0].codec_context
        check_size(stream.frames, (about.height, about.width), 1, str(path))
        size = (_count(container, stream), about.height, about.width)
        codec, aspect = about.codec, float(1 / (stream.sample_aspect_ratio or 1))
        lossy = codec.lossy and (not codec.lossless or about.format.name.startswith("yuv"))
    with path.open("rb") as file, av.open(file, options=_CONTAINERS) as container:
        starts = list[float]()
        images = _images(container, starts)
        return [played_grid(images, size, starts, options, path, lossy, aspect)]


def _count(container: Any, stream: Any) -> int:
    """The frames that are there, which must last as long as the header says."""
    packets = [
        (packet.pts or packet.dts or 0, packet.is_corrupt)
        for packet in container.demux(stream)
        if packet.size and not packet.is_discard
    ]
    if not packets or any(corrupt for _, corrupt in packets):
        raise EOFError("a frame is incomplete")
    if stream.frames and container.format.name == "avi" and max(packets)[0] < stream.frames - 1:
        raise EOFError(f"it has {len(packets)} of its {stream.frames} frames")
    # Matroska counts no frames, but its writers tag each stream with its duration.
    if (stated := stream.metadata.get("DURATION")) and stream.average_rate:
        hours, minutes, seconds = map(float, stated.split(":"))
        left = 3600 * hours + 60 * minutes + seconds - float(max(packets)[0] * stream.time_base)
        if left > 1.5 / stream.average_rate + 0.002:
            raise EOFError(f"it ends after {len(packets)} frames")
    return len(packets)


def _images(container: Any, starts: list[float]) -> Iterator[Any]:
    for frame in container.decode(video=0):
        if frame.is_corrupt:
            raise ValueError(f"frame {len(starts) + 1} is damaged")
        deep = frame.format.components[0].bits > 8
        if frame.format.name in ("gray", "gray10le", "gray12le", "gray16le"):
            kind = frame.format.name
        elif frame.format.name.startswith("gray"):
            kind = "gray16le"
        else:
            kind = "rgb48le" if deep else "rgb24"
        starts.append(frame.pts or 0)
        yield frame.to_ndarray(format=kind)
