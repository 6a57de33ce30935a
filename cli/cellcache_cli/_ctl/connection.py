"""Reaching the coordinator, and printing what it answers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cellcache import InputError
from cellcache_cli._options import Json, option
from cellcache_cli._output import Failure, label_of, print_facts, print_json, print_table

if TYPE_CHECKING:
    from pydantic import BaseModel

    from cellcache_services import Client

SHOWN_VALUES = 12


@dataclass(frozen=True)
class Connection:
    url: Annotated[str, option("Connection", "The coordinator.", envvar="CELLCACHE_URL")] = "http://127.0.0.1:8000"
    token: Annotated[str | None, option("Connection", "A token, or @FILE.", envvar="CELLCACHE_TOKEN")] = None
    tls_ca: Annotated[Path | None, option("Connection", "Trust this authority.", envvar="CELLCACHE_TLS_CA")] = None

    @contextmanager
    def client(self) -> Iterator["Client"]:
        from cellcache_services import ApiError, Client

        try:
            with Client(self.url, self.token, tls_ca=self.tls_ca) as client:
                yield client
        except ApiError as error:
            raise (InputError if error.status and error.status < 500 else Failure)(str(error)) from None


@dataclass(frozen=True)
class Session(Connection):
    as_json: Json = False

    def show(self, answer: "BaseModel", **more: Any) -> None:
        if self.as_json:
            return print_json(answer.model_dump())
        fields = answer.model_dump(exclude_none=True) | more
        shown = [name for name in fields if name.removesuffix("_count") not in fields.keys() - {name}]
        return print_facts({label_of(name): _cell(name, fields[name], fields.get(f"{name}_count")) for name in shown})

    def show_all(self, name: str, answers: Sequence["BaseModel"], columns: str) -> None:
        rows = [answer.model_dump() for answer in answers]
        if self.as_json:
            return print_json({name: rows})
        return print_table(
            list(map(label_of, columns.split())),
            [[_cell(c, row[c], row.get(f"{c}_count")) for c in columns.split()] for row in rows],
        )


def _cell(name: str, value: Any, count: int | None = None) -> Any:
    """`count` is the length of a list of which the value is only the beginning."""
    if name in ("time", "created"):
        return f"{datetime.fromtimestamp(value).astimezone():%Y-%m-%d %H:%M:%S}"
    if isinstance(value, dict):
        value = [f"{key}: {_cell(key, each)}" for key, each in value.items() if each is not None]
    if isinstance(value, list | tuple):
        more = (count or len(value)) - len(value[:SHOWN_VALUES])
        return ", ".join(value[:SHOWN_VALUES]) + f", and {more:,} more" * (more > 0)
    return f"{value:.6g}" if isinstance(value, float) else value
