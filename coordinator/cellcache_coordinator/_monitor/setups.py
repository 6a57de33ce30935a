"""The problems in agents' set-ups: origins or slices that differ, overruled flags, and small disks. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cellcache._errors import counted, quoted
from cellcache._units import bytes_text
from cellcache_coordinator._monitor.ledger import Account
from cellcache_coordinator._scenario.scenario import Scenario
from cellcache_services._wire.enrolment import ReleasedAgent
from cellcache_services._wire.host_table import HostTable
from cellcache_services._wire.operations import Fault
from cellcache_services._wire.reports import AgentSetup


class _Station(NamedTuple):
    """What one station's reports say of its agent."""

    process: str
    is_live: bool
    has_origin: bool
    #: None for a released agent, which names only the hosts that it routes.
    setup: AgentSetup | None
    flag_hosts: tuple[str, ...]
    hosts_digest: str


class Setups:
    """The set-up of each station's agent. It seldom changes, so its problems are worked out only when it does."""

    def __init__(self) -> None:
        self._stations: dict[str, _Station] = {}
        self._found: tuple[Scenario, list[Fault]] | None = None

    def note(self, account: Account, is_live: bool) -> None:
        told = account.holdings and account.holdings.condition
        hosts = (told.hosts, told.hosts_digest) if told else ((), "")
        station = _Station(account.process, is_live, told is not None, account.setup, *hosts)
        if self._stations.get(account.standing.station) != station:
            self._stations[account.standing.station], self._found = station, None

    def _live(self, scenario: Scenario) -> dict[str, _Station]:
        return {
            name: each for name, each in sorted(self._stations.items()) if each.is_live and name in scenario.network
        }

    def flag_hosts(self) -> set[str]:
        return {host for station in self._stations.values() for host in station.flag_hosts}

    def released(self, stations: Iterable[str]) -> dict[str, ReleasedAgent]:
        known = ((name, self._stations[name]) for name in stations if name in self._stations)
        return {
            name: ReleasedAgent(process=each.process, hosts=each.flag_hosts)
            for name, each in known
            if each.setup is None and each.flag_hosts
        }

    def with_other_hosts(self, scenario: Scenario) -> list[str]:
        """Return the live stations whose agents could run the scenario's hosts, and do not."""
        digest, has_hosts = scenario.shared.hosts_digest, scenario.shared.keys.has_origins
        return [
            name
            for name, each in self._live(scenario).items()
            if each.setup and (each.has_origin or has_hosts) and each.hosts_digest != digest
        ]

    def faults(self, scenario: Scenario) -> list[Fault]:
        if self._found is None or self._found[0] is not scenario:
            self._found = (scenario, [*self._outdated(scenario), *self.conflicts(scenario)])
        return self._found[1]

    def conflicts(self, scenario: Scenario) -> list[Fault]:
        """Return the problems that last as long as this scenario and the agents' flags do."""
        live, table = self._live(scenario), scenario.shared.keys
        of_disks = [*_small_disks(live, scenario), *_differing_slices(live, scenario)]
        return [*_differing_origins(live, table), *_overruled_flags(live, table), *of_disks]

    def _outdated(self, scenario: Scenario) -> Iterator[Fault]:
        if names := self.with_other_hosts(scenario):
            text = f"The hosts at {quoted(names, 3)} are not the coordinator's: a change has not arrived there, or "
            text += "Redis has lost one. If this lasts, apply the file again"
            yield Fault(kind="origin", subkind="hosts-outdated", text=text, stations=len(names))


def _split(route: str) -> tuple[str, str]:
    host, slash, rest = route.partition("/")
    return host, slash + rest


def _is_in_file(host: str, table: HostTable) -> bool:
    return host in table.names if host else table.behaviour_for("", "/").entry is not None


def _differing_origins(live: dict[str, _Station], table: HostTable) -> Iterator[Fault]:
    serving = {name: each for name, each in live.items() if each.has_origin or (each.setup and each.setup.has_doors)}
    found, affected = [], set()
    if table.has_origins and (older := [name for name, each in serving.items() if each.setup is None]):
        found.append(f"the agent of {quoted(older, 3)} is of an earlier release, and goes by its flags")
        affected.update(older)
    routes = {route for each in serving.values() for route in (each.setup.routes if each.setup else each.flag_hosts)}
    for route in sorted(route for route in routes if not _is_in_file(_split(route)[0], table)):
        by_url = _by_url(route, serving)
        if len(by_url) > 1:
            groups = sorted(by_url.items(), key=lambda group: -len(group[1]))
            values = ", but ".join(f"{url} at {quoted(names, 3)}" for url, names in groups[:3])
            found.append(f"{f'--route {route}' if route else '--origin'} is {values}")
            affected.update(name for _, names in groups[1:] for name in names)
    if found:
        text = f"Sites differ in their origins, and do not share that content: {_first_of(found)}"
        yield Fault(kind="origin", subkind="origins-differ", text=text, stations=len(affected))


def _by_url(route: str, serving: dict[str, _Station]) -> dict[str, list[str]]:
    """Group the stations by the URL that their flags give a route, as far as that is known."""
    by_url, host, with_some_url = defaultdict[str, list[str]](list), _split(route)[0], []
    for name, each in serving.items():
        if each.setup:
            by_url[each.setup.routes.get(route, "not set")].append(name)
        elif host in each.flag_hosts:
            with_some_url.append(name)
        elif host:  # a released agent names its hosts only once it has stored something
            by_url["not set, or not reported yet,"].append(name)
    if with_some_url and not any(host in serving[name].flag_hosts for names in by_url.values() for name in names):
        by_url["set"] = with_some_url
    return by_url


def _overruled_flags(live: dict[str, _Station], table: HostTable) -> Iterator[Fault]:
    by_flag = defaultdict[str, list[str]](list)
    hosts = table.stored.hosts if table.stored else ()
    # A flag for a lifetime still counts while any host leaves that to the agents.
    idle = [
        name for name in ("default_ttl", "stale_if_error") if hosts and all(getattr(h, name) is not None for h in hosts)
    ]
    for name, station in live.items():
        setup, has_own_hosts = station.setup or AgentSetup(), False
        for route, url in setup.routes.items():
            host, prefix = _split(route)
            if not _is_in_file(host, table):
                has_own_hosts = True
            elif url not in table.behaviour_for(table.names.get(host, ""), prefix or "/").origins:
                by_flag[f"--route {route}={url}" if route else f"--origin {url}"].append(name)
        for setting, flag, value in (
            ("default_ttl", "--default-ttl", setup.default_ttl),
            ("stale_if_error", "--stale-if-down", setup.stale_if_down),
        ):
            if value is not None and setting in idle and not has_own_hosts:
                by_flag[f"{flag} {value:g}"] += [name] * any(getattr(host, setting) != value for host in hosts)
    if found := [f"{flag} at {quoted(names, 3)}" for flag, names in sorted(by_flag.items()) if names]:
        text = f"The file of hosts overrules {_first_of(found)}"
        yield Fault(kind="origin", subkind="flags-overruled", text=text, stations=len(set().union(*by_flag.values())))


def _small_disks(live: dict[str, _Station], scenario: Scenario) -> Iterator[Fault]:
    network, by_agent = scenario.network, defaultdict[tuple[str, int], list[str]](list)
    for name, each in live.items() if network.capacity_in_bytes else ():
        if each.has_origin and each.setup and each.setup.disk_bytes:
            by_agent[each.process, each.setup.disk_bytes].append(name)
    found, affected = [], 0
    for (_, disk), names in by_agent.items():
        if (capacity := sum(int(network.capacity[network.numbers[name]]) for name in names)) > disk:
            found.append(f"{bytes_text(capacity)} for {quoted(names, 3)} on a disk of {bytes_text(disk)}")
            affected += len(names)
    if found:
        text = f"The capacity is larger than the disk: {_first_of(found)}"
        yield Fault(kind="disk", subkind="capacity", text=text, stations=affected)


def _differing_slices(live: dict[str, _Station], scenario: Scenario) -> Iterator[Fault]:
    by_size = defaultdict[int, list[str]](list)
    for name, each in live.items() if scenario.network.capacity_in_bytes else ():
        if each.has_origin and each.setup and each.setup.slice_bytes is not None:
            by_size[each.setup.slice_bytes].append(name)
    if len(by_size) > 1:
        groups = sorted(by_size.items(), key=lambda group: -len(group[1]))
        # In full, since rounded sizes may look the same.
        values = ", but ".join(f"{counted(size, 'byte')} at {quoted(names, 3)}" for size, names in groups[:3])
        text = f"Sites differ in their slices, and do not share them: --slice-size is {values}"
        yield Fault(kind="disk", subkind="slices-differ", text=text, stations=sum(len(each) for _, each in groups[1:]))


def _first_of(found: list[str]) -> str:
    return "; ".join(found[:2] + [f"and {counted(len(found) - 2, 'other')}"] * (len(found) > 2))
