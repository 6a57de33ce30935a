"""A station's lists of items as both REST APIs show them: whole, or a page at a time."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, Field

from cellcache_services._wire.catalog import Catalog
from cellcache_services._wire.items import ItemSet
from cellcache_services._wire.reports import Holdings


class ListPage(BaseModel):
    """Asks for a part of each list of items."""

    item_offset: int = Field(0, ge=0, lt=2**53, description="Skip so many of each list of items")
    item_limit: int | None = Field(None, ge=0, lt=2**53, description="The most of each list; by default, all")

    def of(self, items: Sequence[str]) -> Sequence[str]:
        return items[self.item_offset :][: self.item_limit]


class StationListPage(ListPage):
    """Asks for a part of the stations too."""

    offset: int = Field(0, ge=0, lt=2**53, description="Skip so many stations")
    limit: int | None = Field(None, ge=1, lt=2**53, description="The most stations; by default, all")


def listed(
    catalog: Catalog, wanted: ItemSet, holdings: Holdings | None, pinned: Sequence[str], page: ListPage
) -> dict[str, Any]:
    """The fields of a view: a page of each list, and the length of the whole."""
    span = (page.item_offset, page.item_limit)
    fields: dict[str, Any] = {"wanted": catalog.listed(wanted, pinned, *span), "wanted_count": len(wanted)}
    if holdings:
        failed = page.of(sorted(holdings.failed)) if page.item_limit != 0 else ()
        fields |= {"held": catalog.listed(holdings.held, (), *span), "held_count": len(holdings.held)}
        fields |= {"failed": {item: holdings.failed[item].reason for item in failed}}
        fields |= {"failed_count": len(holdings.failed), "held_bytes": holdings.condition.held_bytes}
    return fields
