import importlib
import os
import platform
import sys

QUICK = ["planners", "randomised", "replay", "live", "serving"]
SLOW = ["logs", "optima", "scale", "live_annealing", "policies", "adaptive", "faults", "seeds", "crowd", "soak"]
SLOW += ["capacity", "live_capacity", "live_adaptive", "full_cache", "operations", "containers", "shapes", "histories"]
SLOW += ["link_replays", "last_release", "hosts", "links"]
SLOW += ["routing", "link_delays"]
SLOW += ["quiet", "live_links", "viewers", "slices", "door", "slow_clients"]

names = sys.argv[1:] or QUICK
if names == ["list"]:
    for name in QUICK + SLOW:
        print(f"{name}: {importlib.import_module(f'benchmarks.{name}').__doc__.splitlines()[0]}")
    sys.exit()
if unknown := set(names) - {*QUICK, *SLOW}:
    sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(QUICK + SLOW)}")
print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
for name in names:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}: {module.__doc__.splitlines()[0]}\n", flush=True)
    module.main()
