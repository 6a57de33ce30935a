"""The command line's reading options, as query parameters."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from cellcache._files.reading import assignments


class FileQuery(BaseModel):
    """The options for any upload."""

    model_config = ConfigDict(extra="forbid")

    column: list[str] = Field([], description="ROLE=NAME")
    where: list[str] = Field([], description="NAME=VALUE")
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = Field(None, description="Or the layer of a map file")
    member: str | None = Field(None, description="The file in a zip archive")
    strict: bool = False

    def reading(self, warnings: list[str]) -> dict[str, Any]:
        listed = {"columns": assignments(self.column, "column"), "where": assignments(self.where, "where")}
        return self.model_dump(exclude={"column"}) | listed | {"on_warning": warnings.append}


class DemandQuery(FileQuery):
    """The options for a demand, a trace or a log."""

    format: str | None = Field(None, max_length=4000, description="As the command line's --log-format")
    date_order: Literal["dmy", "mdy"] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    rank_exponent: float | None = Field(None, ge=0, le=10)
    ignore_query: list[str] = Field([], description="A parameter that is no part of the key")
    sort_query: bool = False
    merge_hosts: bool = False


class NetworkQuery(FileQuery):
    """The options for a site list or measurements."""

    radius: str | None = Field(None, description="Metres; overrides the file's column")
    capacity: str | None = Field(None, description="Slots, or a size like 50GB; overrides the file's column")
    # A PROJ string could name files on this machine.
    crs: str | None = Field(None, pattern=r"^(?i:EPSG:\d{4,6}|metres)$")
    sectors: bool = Field(False, description="Use each antenna's azimuth and beam width")
    default_beamwidth: float | None = Field(None, ge=1, le=360)
    min_signal: float | None = Field(None, ge=-200, le=0, description="In measurements, dBm")
    group_by: list[str] = Field([], description="What the rows of one sample share")
    date_order: Literal["dmy", "mdy"] | None = None
    merge_within: str | None = None
    max_radius: str | None = None
