"""`python -m benchmarks.fuzz tables|models|tensors SECONDS`: our parsers under Atheris.

Any input must give a result or a `ServiceError`, within ten seconds. The fuzzer stops at the first
that does not, and leaves it in .cache/fuzz. Mend the fault, and keep the input as a test.
"""

import io
import json
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["app"]):
    from app.config import Config
    from app.errors import ServiceError
    from app.json_text import parse_json
    from app.models import archive
    from app.protocols.tensors import InputTensor, decode
    from app.tables.reader import read_source, read_table
    from app.tables.table import ReadOptions
    from app.web.bodies import validated

from tests.app.tables import test_forms, test_meanings
from tests.app.tables.files import column, zipped
from tests.support.data import ROOT

CONFIG = Config(max_decompressed_bytes=2**24)
OPTIONS = [
    {},
    {},
    {"decimal": ","},
    {"header_row": 2},
    {"missing_values": ["-999", "1"]},
    {"date_order": "year_first"},
]
OPTIONS += [{"types": {"x": kind}} for kind in ("number", "datetime")]
MODELS = [
    {name: files.read(name) for name in files.namelist()}
    for path in sorted(ROOT.glob("tests/released/format-*/*.ibr"))
    for files in [zipfile.ZipFile(io.BytesIO(path.read_bytes()))]
]


def tables(data, path):
    options = ReadOptions(**OPTIONS[data[0] % len(OPTIONS)])
    path.write_bytes(data[1:])
    with read_table(path, options, CONFIG) as table:
        # A scoring and a direct prediction must see the same rows.
        assert read_source(path, options, CONFIG).notes == table.source.notes
        assert table.frame.height + len(table.left_out) == table.source.notes.rows


def table_seeds():
    forms = [content for content, _ in test_forms.FORMS.values()]
    forms += [column(*cells.split("|")) for cells in test_meanings.DATES.values()]
    forms += [column("1.2K", "$ -", "(3%)", "5 p"), column("31:02:00", "1h 5m", "PT1H", "-999")]
    return [b"\0" + (each.encode() if isinstance(each, str) else each) for each in forms]


def models(data, path):
    """The data overwrites a stretch of one member, so that the checksums still hold."""
    choices = atheris.FuzzedDataProvider(data)
    files = dict(choices.PickValueInList(MODELS))
    name = choices.PickValueInList(["model.json"] * 8 + sorted(files))
    at, patch = choices.ConsumeIntInRange(0, min(len(files[name]), 6000)), choices.ConsumeBytes(16)
    files[name] = files[name][:at] + patch + files[name][at + len(patch) :]
    path.write_bytes(zipped(files))
    archive.read(path, CONFIG)


def tensors(data, _):
    head, _, tail = data.partition(b"\n")
    decode([validated(InputTensor, parse_json(head, 32))], memoryview(tail))


def tensor_seeds():
    sized = [
        ("FP32", bytes(8)),
        ("BYTES", b"\1\0\0\0a" * 2),
        ("BOOL", b"\0\1"),
        ("INT16", bytes(4)),
    ]
    seeds = [
        ({"datatype": kind, "parameters": {"binary_data_size": len(tail)}}, tail)
        for kind, tail in sized
    ]
    seeds += [({"datatype": "FP64", "data": [[1.5], [2]]}, b"")]
    return [
        json.dumps({"name": "x", "shape": [2, 1]} | head).encode() + b"\n" + tail
        for head, tail in seeds
    ]


TARGETS = {
    "tables": (tables, table_seeds),
    "models": (models, lambda: [bytes(24)]),
    "tensors": (tensors, tensor_seeds),
}

if __name__ == "__main__":
    name, seconds = sys.argv[1:3]
    (target, seeds), corpus = TARGETS[name], ROOT / ".cache/fuzz" / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    scratch = Path(tempfile.mkdtemp()) / "input"

    def one_input(data):
        try:
            with suppress(ServiceError):
                target(data or b"\0", scratch)
        except BaseException:  # libFuzzer's own alarm can end the process before it saves the input
            corpus.with_name(f"{name}-failed").write_bytes(data)
            raise

    flags = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=3000", "-max_len=8192"]
    atheris.Setup(
        [name, *flags, f"-artifact_prefix={corpus}-", str(corpus), *sys.argv[3:]], one_input
    )
    atheris.Fuzz()
