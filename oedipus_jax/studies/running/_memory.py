"""The memory that this process may still take. The host's figure is only one of its limits."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def free_memory() -> float:
    """The least of what the host, the process's control groups and `ulimit` leave, in bytes."""
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available]
    left += [limit - used.rss for limit in cgroup_limits(Path("/"))]
    if hasattr(process, "rlimit"):  # Linux and FreeBSD
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - taken)
    return float(max(0, min(left)))


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's groups and their parents, as containers and Slurm set them."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            file = "memory.limit_in_bytes" if controllers else "memory.max"  # Version 1, or 2.
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / controllers / folder / file).read_text())
