"""A Delta table's log: the files of each version, and what each commit did."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

import pyarrow as pa

from ogam_core.errors import InputError

from ...base import SourceError
from .file_systems import S3
from .listing import DeltaFolder

# Each file's path within the table -> its partition values.
TableFiles: TypeAlias = dict[str, Mapping[str, Any]]

# The reader features that leave a data file's rows and names as they are, or that are checked below.
_KNOWN_FEATURES = {
    *("timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "typeWidening-preview"),
    *("variantType", "variantType-preview", "deletionVectors", "columnMapping"),
}


@dataclass
class Commit:
    """What one commit did to the table's rows."""

    added: TableFiles = field(default_factory=dict)
    rearranged: set[str] = field(default_factory=set)  # added files that hold only rows of other files
    removes_rows: bool = False
    has_deletion_vectors: bool = False
    operation: str = "a change"
    overwrites: bool = False

    @property
    def written(self) -> TableFiles:
        """The added files that change the table's rows."""
        return {name: values for name, values in self.added.items() if name not in self.rearranged}

    @property
    def restores_rows(self) -> bool:
        """Whether it brings back files of an earlier version, which the log writes just like new files."""
        return self.operation == "RESTORE" and bool(self.written)

    @property
    def only_appends(self) -> bool:
        return not (self.removes_rows or self.restores_rows)


class DeltaLog:
    """A table as it was when this was made. One that ogam cannot read is refused then."""

    def __init__(self, folder: DeltaFolder) -> None:
        self.name, self.system, self.path = folder.path, folder.system, folder.system.real(folder.path)
        with self._explained():
            self._table = table = self._load(None)
            self.id: str = table.metadata().id
            self.newest: int = table.version()
            self.columns = list(_leaves(json.loads(table.schema().to_json())))
            unknown = set(table.protocol().reader_features or ()) - _KNOWN_FEATURES
            if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
                unknown.add("column mapping")
        if unknown:
            raise InputError(
                f"The Delta table {self.name} uses {' and '.join(sorted(unknown))}, which ogam cannot "
                "read. Export its rows to Parquet, or to a table without that."
            )

    def files(self, version: int) -> TableFiles:
        """All the files of a version, oldest first."""
        with self._explained(f"version {version} of "):
            table = self._table if version == self.newest else self._load(version)
            if not table.file_uris():
                return {}
            actions = pa.table(table.get_add_actions(flatten=False))
            if _has_deletion_vectors(table, actions):
                raise self.refusal_of_deletion_vectors()
        wanted = [each for each in ("path", "modification_time", "partition") if each in actions.column_names]
        ordered = actions.select(wanted).sort_by([("modification_time", "ascending"), ("path", "ascending")])
        return {unquote(each["path"]): each.get("partition") or {} for each in ordered.to_pylist()}

    def commit(self, version: int) -> Commit | None:
        """What a commit did, or None if the log no longer has it. The package gives only whole versions."""
        commit, path = Commit(), os.path.join(self.name, "_delta_log", f"{version:020}.json")
        try:
            with self.system.open(path) as file:
                actions = [json.loads(line) for line in file.read().splitlines() if line.strip()]
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}.") from None
        for action in actions:
            if added := action.get("add"):
                commit.added[name := unquote(added["path"])] = added.get("partitionValues") or {}
                if added.get("dataChange", True):
                    commit.has_deletion_vectors |= bool(added.get("deletionVector"))
                else:
                    commit.rearranged.add(name)
            if removed := action.get("remove"):
                commit.removes_rows |= removed.get("dataChange", True)
            if info := action.get("commitInfo"):
                commit.operation = str(info.get("operation", commit.operation))
                mode = (info.get("operationParameters") or {}).get("mode")
                commit.overwrites = mode == "Overwrite" or "REPLACE TABLE" in commit.operation
        return commit

    def history(self) -> Iterator[tuple[int, Commit]]:
        """Each version and its commit, from the newest back as far as the log goes."""
        for version in range(self.newest, -1, -1):
            if (commit := self.commit(version)) is None:
                return
            yield version, commit

    def path_of(self, name: str) -> str:
        """The path of a file that the log names. It must be on the table's own disk or in its bucket."""
        path = re.sub("^s3[an]://", S3, re.sub("^file:(//)?", "", name))
        if "://" not in path and not (path.startswith("/") and self.path.startswith(S3)):
            return os.path.join(self.name, path)
        if self.path.startswith(S3) and path.split("/")[:3] == self.path.split("/")[:3]:
            return path
        raise InputError(
            f"The Delta table {self.name} keeps rows in {name}, which is not on its own disk or bucket."
        )

    def refusal_of_deletion_vectors(self) -> InputError:
        return InputError(
            f"The Delta table {self.name} marks deleted rows with deletion vectors, which ogam cannot "
            "read. Remove those rows first: REORG TABLE ... APPLY (PURGE)."
        )

    @contextmanager
    def _explained(self, which: str = "") -> Iterator[None]:
        """Turn any failure of the deltalake package into an error that names the table."""
        try:
            yield
        except (InputError, SourceError):
            raise
        except Exception as error:  # the package's exceptions have no common base
            raise InputError(f"Cannot read {which}the Delta table {self.name}: {error}") from None

    def _load(self, version: int | None) -> Any:
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise InputError(f"{self.name} is a Delta table. To read it: pip install 'ogam[delta]'") from None
        if not self.path.startswith(S3):
            return DeltaTable(self.path, version=version)
        from .s3_requests import ask

        def request(_: Any) -> Any:
            try:
                return DeltaTable(S3 + quote(self.path.removeprefix(S3), safe="/="), version=version)
            except Exception as error:
                # The package has an S3 client of its own. `ask` repeats a ValueError, and words it.
                if re.search("status code|HTTP error", str(error)):
                    raise ValueError(str(error)) from None
                raise

        return ask(self.path, request)


def _has_deletion_vectors(table: Any, actions: pa.Table) -> bool:
    """Whether any file has a deletion vector, as told by the log where the package shows that."""
    if "deletion_vector" in actions.column_names:
        return actions["deletion_vector"].null_count < len(actions)
    may_have = "deletionVectors" in (table.protocol().reader_features or ())
    return may_have and len(pa.table(table.deletion_vectors())) > 0


def _leaves(struct: Mapping[str, Any]) -> Iterator[str]:
    """The names of a schema's columns, with the fields of a struct as `outer.inner`."""
    for each in struct["fields"]:
        if isinstance(each["type"], dict) and each["type"]["type"] == "struct":
            yield from (f"{each['name']}.{name}" for name in _leaves(each["type"]))
        else:
            yield each["name"]
