"""Networks with reference values, which a separate NumPy prototype computed."""

from dataclasses import dataclass

import cellcache
from tests.support.files import CASES, real_file


@dataclass(frozen=True)
class Reference:
    file: str
    radius: float | None
    capacity: int
    zipf: float
    items: int
    popular: float
    independent: float
    best_response: tuple[float, float]
    best_known: float
    upper_bound: float
    ubh: float

    def path(self):
        return CASES / self.file if (CASES / self.file).exists() else real_file(self.file)

    def load(self):
        network = cellcache.read_network(self.path(), radius=self.radius, capacity=self.capacity)
        return network, cellcache.Demand.zipf(self.zipf, self.items)

    def options(self):
        return [
            "--radius",
            self.radius,
            "--capacity",
            self.capacity,
            "--zipf",
            self.zipf,
            "--items",
            self.items,
        ]


# fmt: off
REFERENCES = {
    "small10": Reference("small10.csv", 400, 3, 1, 200,
                         0.311896, 0.334598, (0.3743, 0.3797), 0.381354, 0.38192, 0.413754),
    "dense62": Reference("dense62.csv", 700, 3, 1, 200,
                         0.311896, 0.474047, (0.5789, 0.5855), 0.594397, 0.59893, 0.638875),
    "dense62-k10": Reference("dense62.csv", 700, 10, 1, 100_000,
                             0.242261, 0.320953, (0.3780, 0.3811), 0.384985, 0.38751, 0.408047),
    "melbourne": Reference("melbourne_sites.csv", 150, 10, 0.8, 10_000,
                           0.131502, 0.159449, (0.1906, 0.1921), 0.194900, 0.19686, 0.208563),
}
# fmt: on
MELBOURNE, SMALL10 = REFERENCES["melbourne"], REFERENCES["small10"]
TORUS_OPTIMUM = 0.268243


def torus():
    return cellcache.read_network(CASES / "torus16.json", capacity=3), cellcache.Demand.zipf(1, 1000)


def paper_setting(capacity="50GB"):
    """That of the qLRU-HS paper: 10 stations, about 5.9 in reach, 10,000 items of 1 to 10 GB."""
    network = cellcache.read_network(SMALL10.path(), radius=1400, capacity=capacity)
    return network, cellcache.Demand.zipf(0.8, 10_000).with_sizes("1GB", "10GB")
