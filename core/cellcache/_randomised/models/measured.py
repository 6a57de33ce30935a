"""A drive test: a file with the number of stations in reach at each point, and perhaps weights."""

import numpy as np

from cellcache._arrays import Floats
from cellcache._errors import InputError
from cellcache._files import columns
from cellcache._files.containers.opening import opened
from cellcache._files.reading import BadCell
from cellcache._files.table import Table
from cellcache._randomised.models import MAX_IN_REACH


def distribution(path: str) -> Floats:
    with opened(path, {}) as (table, reading):
        if not isinstance(table, Table) or table.is_log:
            raise InputError("it is not a table of coverage counts")
        column = table.find("coverage") or (columns.Column(0, "the count") if len(table.header) == 1 else None)
        if column is None:
            raise InputError(f"no column is called coverage, stations, cells or count; {table.listing()}")
        weight = next((found for found in columns.candidates(table.header, "weight") if found[:2] != column[:2]), None)
        count_of, weight_of = table.numbers("coverage", column), weight and table.numbers("weight", weight)
        shares = np.zeros(MAX_IN_REACH)
        for place, _, cells in table.rows():
            try:
                count = count_of(cells[column.position])
                amount = weight_of(cells[weight.position]) if weight and weight_of else 1.0
                if count % 1 or not 0 <= count < MAX_IN_REACH or amount < 0:
                    raise BadCell("a count is a whole number, and neither it nor its weight is negative")
                shares[int(count)] += amount
                reading.count += amount > 0
            except BadCell as cause:
                reading.skip(place, cause)
        reading.require_rows()
    return np.asarray(np.trim_zeros(shares / shares.sum(), "b"))
