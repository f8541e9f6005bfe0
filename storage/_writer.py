"""The one writer of a store.

Two rules make a store safe against a crash at any moment.

- `status` alone says what is done. A flush makes the values durable first, and `status` last.
- The root document alone says what the store is, and is replaced atomically. Growth moves fits to new
  positions, so it writes them under the other of Zarr's two spellings of chunk keys ("c.0.1" and "0.1"),
  which readers of the old root never look at, and then replaces the root.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from data2ld.storage._errors import StoreFaultError
from data2ld.storage._files import PARTIAL, SPARE_ATTRIBUTES, Files
from data2ld.storage._format import ROOT, group, root_document, to_json
from data2ld.storage._layout import MESSAGE, OK, PENDING, Block, Layout
from data2ld.storage._store import FORMAT_VERSION, DamageError, Records, Store, is_vacant
from data2ld.storage._summary import delete_summary_files, drop_summary, summary_nodes

_CHUNK_NAMES = {"default": re.compile(r"c(\.\d+)+"), "v2": re.compile(r"\d+(\.\d+)*")}
_MOST_FLUSH_BLOCKS = 16


class Writer:
    """Brings the locked `files` to the given description, creating, mending or growing the store."""

    def __init__(
        self, files: Files, layout: Layout, truth: np.ndarray, attributes: Mapping[str, Any]
    ) -> None:
        self._files = files
        self._cached: dict[Block, Records] = {}
        self._changed: set[Block] = set()
        self.mended: list[str] = []  # the first damaged file of each block that is pending again
        if is_vacant(files):
            # With this one file in place, `resume` can finish making the store.
            files.put({SPARE_ATTRIBUTES: to_json(_describe(layout, attributes))})
        self.store = Store(files)
        self._mend_blocks()
        old = self.store.layout
        if (layout.axes, layout.replicates) == (old.axes, old.replicates):
            layout = old
        else:
            layout = replace(layout, key_encoding="v2" if old.key_encoding == "default" else "default")
        try:
            if layout is not old:
                self._delete_strays(old)
                drop_summary(self.store)
                self._move_fits(layout)
            self._commit(layout, truth, _describe(layout, attributes))
        except StoreFaultError as error:
            if layout is old:
                raise
            cause = str(error).partition("\n")[0]  # its advice to resume would finish the smaller campaign
            raise StoreFaultError(
                f"{cause}\nGrowth needs room for a second copy of the fits. Mend that, then submit again."
            ) from error
        self.layout = layout

    def put(self, block: Block, replicates: np.ndarray, records: Records) -> None:
        """Take finished fits of one block. They are not saved until `flush`."""
        if block not in self._cached:
            if len(self._cached) >= _MOST_FLUSH_BLOCKS:
                self.flush()
                self._cached.clear()
            self._cached[block] = self.store.read(block)
        _copy(records, self._cached[block], replicates - self.layout.span(block).start)
        self._changed.add(block)

    def flush(self) -> None:
        self._cached = {block: self._cached[block] for block in self._changed}
        if self._cached:
            drop_summary(self.store)
            self._save(self.layout, self._cached)
            self._changed.clear()

    def reset_failures(self) -> int:
        """Make every fit that is not ok pending again. Returns their number."""
        count = 0
        for block, status in self.store.statuses():
            if failed := int((status > OK).sum()):
                drop_summary(self.store)
                self._files.put(
                    _encode(self.layout, block, {"status": np.where(status > OK, PENDING, status)})
                )
                self._save(self.layout, {block: self.store.read(block)})
                self._files.delete([self.layout.key(MESSAGE, block)])
                count += failed
        return count

    def _save(self, layout: Layout, blocks: Mapping[Block, Records]) -> None:
        values: dict[str, bytes] = {}
        statuses: dict[str, bytes] = {}
        for block, records in blocks.items():
            skipped = ("status",) if (records["status"] > OK).any() else ("status", MESSAGE)
            values |= _encode(layout, block, {name: records[name] for name in records if name not in skipped})
            statuses |= _encode(layout, block, {"status": records["status"]})
        self._files.put(values)
        self._files.put(statuses)

    def _mend_blocks(self) -> None:
        """Empty each block that has a damaged chunk, or values without a status."""
        layout = self.store.layout
        present = {f"{name}/{file}" for name in layout.fit_arrays for file in self._files.names(name)}
        for block in layout.blocks():
            keys = [key for name in layout.fit_arrays if (key := layout.key(name, block)) in present]
            status_key = layout.key("status", block)
            if status_key in keys:
                try:
                    self.store.read(block)
                    continue
                except DamageError as error:
                    self.mended.append(error.key)
            if keys:
                drop_summary(self.store)
                self._files.put(_encode(layout, block, {"status": np.zeros(0, np.uint8)}))
                self._files.delete(key for key in keys if key != status_key)

    def _move_fits(self, new: Layout) -> None:
        """Copy every finished fit to its place in a larger layout, by its labels."""
        old = self.store.layout
        begun: dict[tuple[Any, ...], list[Block]] = {}
        for block, status in self.store.statuses():
            if status.any():
                begun.setdefault(tuple(old.labels(block.cell).values()), []).append(block)
        for block in new.blocks():
            span = new.span(block)
            records: Records = {}
            for source in begun.get(tuple(new.labels(block.cell).values()), []):
                held = old.span(source)
                shared = np.arange(max(span.start, held.start), min(span.stop, held.stop))
                if shared.size:
                    records = records or _blank(new, block)
                    rows = {
                        name: values[shared - held.start] for name, values in self.store.read(source).items()
                    }
                    _copy(rows, records, shared - span.start)
            if records:
                self._save(new, {block: records})

    def _commit(self, layout: Layout, truth: np.ndarray, attributes: Mapping[str, Any]) -> None:
        """Write whichever labels and documents are not as they should be."""
        if to_json(attributes) != to_json(self.store.attributes):
            drop_summary(self.store)
        nodes = {name: array.metadata() for name, array in layout.fit_arrays.items()} | {
            "messages": group({})
        }
        labels: dict[str, bytes] = {}
        for array, content in layout.label_arrays(truth):
            nodes[array.path] = array.metadata()
            labels.update(array.split(content))
        self._put_changed(labels)
        self._put_changed({ROOT: root_document(attributes, nodes | summary_nodes(self.store))})
        documents = {f"{path}/{ROOT}": to_json(node) for path, node in nodes.items()}
        self._put_changed({SPARE_ATTRIBUTES: to_json(attributes), **documents})
        self.store = Store(self._files)
        self._delete_strays(layout)

    def _put_changed(self, items: Mapping[str, bytes]) -> None:
        self._files.put({key: data for key, data in items.items() if self._files.get(key) != data})

    def _delete_strays(self, layout: Layout) -> None:
        """Delete half-written files, and the chunks of an earlier or an abandoned layout."""
        [other] = [names for encoding, names in _CHUNK_NAMES.items() if encoding != layout.key_encoding]
        self._files.delete(
            f"{path}/{name}"
            for path in (*layout.fit_arrays, *layout.axes, "replicate", "parameter", "state", "truth")
            for name in self._files.names(path)
            if other.fullmatch(name) or name.endswith(PARTIAL)
        )
        if not summary_nodes(self.store):
            delete_summary_files(self._files)


def _describe(layout: Layout, attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **attributes, "layout": layout.to_dict()}


def _blank(layout: Layout, block: Block) -> Records:
    return {name: array.blank()[(0,) * len(block.cell)] for name, array in layout.fit_arrays.items()}


def _copy(source: Records, target: Records, rows: np.ndarray) -> None:
    """Copy records into some rows of others. A curve shorter than the longest fills the first points."""
    for name in sorted(source, key="status".__eq__):  # status last, in case of Ctrl-C
        corner: Any = map(slice, source[name].shape[1:])
        target[name][rows, *corner] = source[name]


def _encode(layout: Layout, block: Block, records: Records) -> dict[str, bytes]:
    encoded = {}
    for name, values in records.items():
        array = layout.fit_arrays[name]
        if len(values) < layout.block_length:
            padded = array.blank()[(0,) * len(block.cell)]
            padded[: len(values)] = values
            values = padded
        encoded[layout.key(name, block)] = array.encode(values)
    return encoded
