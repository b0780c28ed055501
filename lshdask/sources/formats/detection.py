"""From one file to the reader of its format, which is told by content."""

import re
from dataclasses import replace
from typing import Any

from lshdask.core.errors import InputError
from lshdask.sources import streams
from lshdask.sources.blocks import Reading, check_no_tensor
from lshdask.sources.formats import (
    arrow,
    delimited,
    excel,
    foreign,
    hdf5,
    jsontext,
    npy,
    safetensors,
    vecs,
    word2vec,
)
from lshdask.sources.streams import Stream
from lshdask.sources.tables.table import Content
from lshdask.sources.text import decoding

_ARROW_FILE = b"ARROW1\0"
_ARROW_STREAM = b"\xff\xff\xff\xff"
_PARQUET = b"PAR1\x15"
_PICKLE = rb"\x80[\x02-\x05]|\(dp\d\n|ccopy_reg\n|cnumpy\."


def read(fs: Any, path: str, reading: Reading) -> Content:
    with streams.opened(fs, path, reading) as stream:
        yield from read_stream(stream, reading)


def read_stream(stream: Stream, reading: Reading) -> Content:
    if stream.name == reading.tensor:  # which has done its work, by choosing a zip's member
        reading = replace(reading, tensor=None)
    if archive := stream.archive():
        if streams.WORKBOOK in archive.namelist():
            return excel.read(stream.seekable(), reading)
        return npy.read_archive(stream, archive, reading)
    if hdf5.recognises(stream.head):
        return hdf5.read(stream.seekable(), reading)
    foreign.check_signature(stream.head)
    if safetensors.recognises(stream.head) and not vecs.kind(stream):
        return safetensors.read(stream.seekable(), reading)
    blocks = _one_table(stream, reading)
    check_no_tensor(reading, "this file")
    return blocks


def _one_table(stream: Stream, reading: Reading) -> Content:
    """The formats that hold just one table."""
    head = stream.head
    if head.startswith(npy.SIGNATURE):
        return npy.read(stream, reading)
    if head.startswith(_PARQUET):
        return arrow.read_parquet(stream.seekable(), reading)
    if head.startswith((_ARROW_FILE, _ARROW_STREAM)):
        return arrow.read_ipc(stream.seekable(), head.startswith(_ARROW_FILE), reading)
    if kind := vecs.kind(stream):
        return vecs.read(stream, kind, reading)
    if word2vec.recognises(head):
        return word2vec.read(stream, reading)
    if re.match(_PICKLE, head):
        raise InputError(foreign.PICKLE)
    if decoding.is_binary(head, reading.encoding):
        foreign.refuse_binary(head, stream.name)
    start = decoding.head_text(head, reading.encoding)
    if jsontext.recognises(start):
        return jsontext.read(stream, start, reading)
    foreign.check_text(stream.name)
    return delimited.read(stream, reading)
