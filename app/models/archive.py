"""A model as one portable file: a zip of model.json and NumPy arrays, with no pickle."""

import math
import zipfile
from contextlib import suppress
from pathlib import Path as FilePath
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from app.config import Config
from app.db.workspace import Workspace
from app.errors import InvalidError, MalformedError, TooLargeError, quoted
from app.json_text import parse_json
from app.models import store
from app.models.record import FORMAT_VERSION, TRAINING, Bundle, Record
from app.naming import Name
from app.tables.formats.unpacking import DAMAGE
from app.tables.limits import json_file_limits
from app.upgrades.records import upgraded_model
from engine import DataError
from engine.service_api import Path, from_arrays, known_zones

MANIFEST = "model.json"
FORMAT_NAME = "ibr-model"
MOST_MEMBERS = 10_000
TRAINING_VECTORS = ("y", "beta", "fitted", "weights", "rows")
_READ_ERRORS: tuple[type[Exception], ...] = (
    *DAMAGE,
    TokenError,
    MalformedError,
    AttributeError,
    KeyError,
    TypeError,
    SyntaxError,
)


class Manifest(Record):
    format: str = FORMAT_NAME
    format_version: int = FORMAT_VERSION
    name: Name | None
    path: Path


def write(file: IO[bytes], bundle: Bundle, name: str | None) -> None:
    manifest = Manifest(name=name, path=bundle.path, **dict(bundle.record))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest.model_dump_json(indent=1))
        for key, array in sorted(bundle.arrays.items()):
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def restore(config: Config, workspace: Workspace, path: FilePath, name: str | None) -> str:
    """Stores the file's model, and gives its id."""
    bundle, own_name = read(path, config)
    with workspace.write() as connection:
        return store.insert(connection, bundle, name or own_name, None)


def read(path: FilePath, config: Config) -> tuple[Bundle, str | None]:
    """The model and its name. Whatever is returned can predict."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            _check_size(members, archive.getinfo(MANIFEST), config)
            manifest = _manifest(
                parse_json(archive.read(MANIFEST), config.max_json_depth, json_file_limits(config))
            )
            arrays = {
                member.filename.removesuffix(".npy"): _array(archive, member)
                for member in members
                if member.filename.endswith(".npy")
            }
    except _READ_ERRORS:
        raise _damaged("It cannot be read as one.") from None
    record = Record(**{field: getattr(manifest, field) for field in Record.model_fields})
    bundle = Bundle(record, manifest.path, arrays)
    _check_zones(record)
    _check_consistency(bundle)
    return bundle, manifest.name


def _damaged(reason: str) -> InvalidError:
    return InvalidError(
        "damaged_model",
        f"The file is damaged, or is not an exported model. {reason} Export it again from "
        "GET /models/{ref}/export.",
    )


def _check_size(members: list[zipfile.ZipInfo], manifest: zipfile.ZipInfo, config: Config) -> None:
    sizes = {
        "max_decompressed_bytes": sum(member.file_size for member in members),
        "max_json_bytes": manifest.file_size,
    }
    for setting, size in sizes.items():
        if size > (limit := getattr(config, setting)):
            raise TooLargeError(
                "The unpacked size in bytes", limit, setting, "Send a smaller model"
            )
    if len(members) > MOST_MEMBERS:
        raise _damaged("It has too many members.")


class _Heading(BaseModel):
    format: str
    format_version: int


def _manifest(document: Any) -> Manifest:
    try:
        heading = _Heading.model_validate(document)
        if heading.format == FORMAT_NAME and heading.format_version > FORMAT_VERSION:
            raise InvalidError(
                "format_too_new",
                f"The file has format version {heading.format_version}, which is newer than this "
                f"server's ({FORMAT_VERSION}). Upgrade ibr-service.",
            )
        if heading.format != FORMAT_NAME or heading.format_version < 1:
            raise _damaged(f"{MANIFEST} names another format.")
        return Manifest.model_validate(upgraded_model(document))
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise _damaged(f"{MANIFEST} is wrong at {field[:100]!r}.") from None


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """The header is checked against the member's size first: it decides what is allocated."""
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        size = file.tell() + 8 * math.prod(shape)
        if dtype.kind not in "if" or dtype.itemsize != 8 or size != member.file_size:
            raise ValueError(member.filename)
        file.seek(0)
        array: NDArray[Any] = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _check_zones(record: Record) -> None:
    for zone in filter(None, (each.time_zone for each in record.encodings)):
        if zone not in known_zones():
            raise InvalidError(
                "unknown_time_zone",
                f"The model follows the time zone {quoted(zone)}, which this server does not know. "
                "Upgrade its package tzdata, or export the model again.",
            )


def _check_consistency(bundle: Bundle) -> None:
    record, arrays = bundle.record, bundle.arrays
    try:
        predictor = from_arrays(arrays)
    except DataError as error:
        raise _damaged(str(error)) from None
    rows, answers_gaps = record.summary.rows, predictor.gaps is not None
    shapes: dict[str, tuple[int, ...]] = {TRAINING + name: (rows,) for name in TRAINING_VECTORS}
    if record.exposure is not None:
        shapes[TRAINING + "exposure"] = (rows,)
    if (held_out := arrays.get(TRAINING + "held_out")) is not None:
        shapes[TRAINING + "held_out"] = (max(held_out.size // 2, 1), 2)
    for name, shape in (shapes | {TRAINING + "x": (rows, len(predictor.low))}).items():
        array = arrays.get(name, np.empty(0))
        gaps = answers_gaps and name == TRAINING + "x"
        if array.shape != shape or not (~np.isinf(array) if gaps else np.isfinite(array)).all():
            raise _damaged(f"The array {name!r} is missing or inconsistent.")
    levels = [predictor.levels.get(column, 0) for column in range(len(predictor.low))]
    named = [len(encoding.levels or ()) for encoding in record.encodings]
    lengths = {len(bundle.path.df), *map(len, bundle.path.criteria.values())}
    if (
        levels != named
        or answers_gaps != (record.missing == "learn")
        or (predictor.exposure is None) != (record.exposure is None)
        or type(record.positive) is not type(record.negative)
        or record.summary.features != [encoding.name for encoding in record.encodings]
        or lengths != {len(bundle.path.iterations)}
        or not (rows > 0 and bundle.path.chosen in bundle.path.iterations)
    ):
        raise _damaged(f"{MANIFEST} does not match the arrays.")
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ArithmeticError):
        trial = predictor.predict(predictor.background[:4], interval="prediction")
        if trial.upper is not None and np.isfinite(trial.upper).all():
            return
    raise _damaged("It does not predict its own training rows.")
