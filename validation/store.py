"""Replicates on disk, a line of JSON each, so that a run can be stopped, resumed and extended."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

Record = dict[str, Any]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, design: str, method: str) -> Path:
        return self.folder / f"{design}.{method}.jsonl"

    def read(self, design: str, method: str) -> dict[int, Record]:
        """By the replicate's number."""
        path, records = self._path(design, method), []
        for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
            with suppress(json.JSONDecodeError):  # a line that an interruption cut short is run again
                records.append(json.loads(line))
        return {record["number"]: record for record in records}

    def add(self, design: str, method: str, record: Record) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._path(design, method).open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(record))
