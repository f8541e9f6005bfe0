"""Reading a store block by block, and checking that it is whole."""

import hashlib
import json
import os
import shlex
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from data2ld.storage._errors import StoreError, StoreFaultError
from data2ld.storage._files import SPARE_ATTRIBUTES, Files, Location
from data2ld.storage._format import ROOT
from data2ld.storage._layout import MESSAGE, OK, PENDING, STATUS_NAMES, Block, Label, Layout
from data2ld.storage._locate import files_at

FORMAT_VERSION = 1

Records = dict[str, np.ndarray]  # array name -> one row for each fit


class Failure(NamedTuple):
    """A fit that ran and is not ok."""

    labels: dict[str, Label]  # method, sigma, N and any swept parameter
    replicate: int
    status: str
    message: str


class NotAStoreError(StoreError):
    """There is nothing at the place, or something else."""


class DamageError(StoreFaultError):
    """A file of the store is cut short, altered or lost."""

    key = ""


class Store:
    """A store as it was described when it was opened. Reading needs no lock."""

    def __init__(self, store: Location | Files) -> None:
        self.files: Files = files_at(store) if isinstance(store, str | os.PathLike) else store
        root = _parse(self.files.get(ROOT))
        self.attributes: dict[str, Any] = root.get("attributes", {})
        if "campaign" not in self.attributes:
            self.attributes = _parse(self.files.get(SPARE_ATTRIBUTES))
        self.nodes: dict[str, Any] = (root.get("consolidated_metadata") or {}).get("metadata", {})
        name = self.files.name
        if not {"format_version", "campaign"} <= self.attributes.keys():
            problem = (
                f"There is no store at {name}" if is_vacant(self.files) else f"{name} is not a data2ld store"
            )
            raise NotAStoreError(
                f"{problem}. Check the name, or make one with: data2ld submit CAMPAIGN --store STORE"
            )
        if (version := self.attributes["format_version"]) != FORMAT_VERSION:
            raise StoreError(
                f"{name} has format version {version!r}, and this data2ld reads {FORMAT_VERSION}. "
                "Upgrade data2ld."
            )
        try:
            self.layout = Layout.from_dict(self.attributes["layout"])
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(f"{name} is a copy or an excerpt of a store. Give the original.") from error
        # xarray's to_zarr copies the attributes, but lays the chunks out in its own way.
        stored = self.nodes.get("status") or _parse(self.files.get(f"status/{ROOT}"))
        if stored and stored.get("chunk_key_encoding", {}).get("configuration") != {"separator": "."}:
            raise StoreError(f"{name} was rewritten by another program. Give the original store.")

    def status(self, block: Block) -> np.ndarray:
        status = self._chunk("status", block)
        return np.zeros(len(self.layout.span(block)), np.uint8) if status is None else status

    def read(self, block: Block, names: Iterable[str] | None = None) -> Records:
        """The fits of a block, blank where they are pending, in arrays that the caller may change."""
        status = self.status(block)  # first: a writer saves it last
        records = {"status": status.copy()}
        for name in self.layout.fit_arrays if names is None else names:
            if name == "status":
                continue
            array, held = self.layout.fit_arrays[name], status > OK if name == MESSAGE else status != PENDING
            if not held.any():
                records[name] = self._rows(array.blank(), block)
            elif (values := self._chunk(name, block)) is None:
                raise self.damage(self.layout.key(name, block))
            else:
                records[name] = values.copy()
                records[name][~held] = array.fill
        return records

    def begun(self) -> Iterator[Block]:
        """The blocks that have been written to."""
        present = {f"status/{name}" for name in self.files.names("status")}
        return (block for block in self.layout.blocks() if self.layout.key("status", block) in present)

    def statuses(self) -> Iterator[tuple[Block, np.ndarray]]:
        return ((block, self.status(block)) for block in self.begun())

    def failures(self) -> Iterator[Failure]:
        """Every fit that ran and is not ok, in the order of the store, read as it is asked for."""
        for block, status in self.statuses():
            if (status > OK).any():
                records = self.read(block, [MESSAGE])
                labels, start = self.layout.labels(block.cell), self.layout.span(block).start
                for row in np.flatnonzero(records["status"] > OK).tolist():
                    yield Failure(
                        labels, start + row, STATUS_NAMES[records["status"][row]], records[MESSAGE][row]
                    )

    def verify(self) -> None:
        """Raise DamageError unless the labels and every fit marked done pass their checksums."""
        self.require_metadata()
        layout = self.layout
        truth = np.zeros((*layout.shape[3:], len(layout.parameters)))
        for array, _ in layout.label_arrays(truth):
            for position in array.positions():
                try:
                    array.decode(self.files.get(array.key(position)) or b"")
                except ValueError as error:
                    raise self.damage(array.key(position)) from error
        for path in layout.fit_arrays:
            if not _parse(self.files.get(f"{path}/{ROOT}")):
                raise self.damage(f"{path}/{ROOT}")
        for block in self.begun():
            self.read(block)

    def require_metadata(self) -> None:
        if "status" not in self.nodes:
            raise self.damage(ROOT)

    def fingerprint(self) -> str:
        """A digest that changes whenever a fit finishes or is run again, or the campaign grows."""
        digest = hashlib.sha256(json.dumps(self.attributes, sort_keys=True).encode())
        for block, status in self.statuses():
            if status.any():
                digest.update(repr(tuple(block)).encode() + status.tobytes())
        return digest.hexdigest()[:32]

    def damage(self, key: str) -> DamageError:
        name = self.files.name
        error = DamageError(
            f"{name} is damaged: {key} is truncated, corrupt or missing.\n"
            f"To compute again what it held, run: data2ld resume {shlex.quote(name)}"
        )
        error.key = key
        return error

    def _chunk(self, name: str, block: Block) -> np.ndarray | None:
        key = self.layout.key(name, block)
        data = self.files.get(key)
        try:
            return None if data is None else self._rows(self.layout.fit_arrays[name].decode(data), block)
        except ValueError as error:
            raise self.damage(key) from error

    def _rows(self, chunk: np.ndarray, block: Block) -> np.ndarray:
        rows: np.ndarray = chunk[(0,) * len(block.cell)][: len(self.layout.span(block))]
        return rows


def is_vacant(files: Files) -> bool:
    """Whether nothing is there but, at most, the lock of a writer that died before it made the store."""
    names = files.names()
    if names != ["status"]:
        return not names
    ours = ("writer.", SPARE_ATTRIBUTES.removeprefix("status/") + ".")
    return all(name.startswith(ours) for name in files.names("status"))


def _parse(data: bytes | None) -> dict[str, Any]:
    try:
        document = json.loads(data or b"")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
