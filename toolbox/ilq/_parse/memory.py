"""Refuse a problem that will not fit in memory, before any of it is allocated."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from ilq._errors import InputError
from ilq._lq.system import Plant
from ilq._parse.values import positive
from ilq._weights.known import Known, count_unknowns, few_unknowns

USABLE = 0.75  # The fraction of the machine's memory that one problem may take.
GB, ASSUMED = 1e9, 16e9
SQUARES = 7  # The square matrices in the unknowns that a fit holds at its peak.
# Those with a row for each unknown, or each X of the free directions, and a column for each entry.
TABLES = 6
KEPT_SAMPLES = 20  # The samples whose rows of the Jacobian it holds together.
COSTS_TO_GO = 2  # The (n, n) matrices for each unknown while it forms them.
PER_SAMPLE = 8  # The (n, n + m) matrices that it holds for each sample.
PER_PAGE = 20  # Those for each page of a plant that varies.


def estimate(plant: Plant, samples: int, known: dict[str, Known]) -> float:
    """Peak bytes of a fit, beyond what Python and the data take."""
    n, m, finite = plant.n, plant.m, "F" in known
    entries = (n + m) * (n + m + 1) / 2 + finite * n * (n + 1) / 2
    size, pages = count_unknowns(known), len(plant.A) if plant.varies else 0
    # The free directions are sought among the changes that F allows, if the plant is constant and has an F.
    rows = max(size, n * (n + 1) / 2 * (plant.paged or not finite), entries * (plant.hold is not None))
    rows = size if few_unknowns(known) else rows
    jacobian = size * n * (min(samples, KEPT_SAMPLES) * m + COSTS_TO_GO * n)
    stored = (PER_SAMPLE * samples + PER_PAGE * pages) * n * (n + m)
    return 8 * (max(SQUARES * size**2, TABLES * rows * entries) + jacobian + stored)


def require_memory(
    plant: Plant, samples: int, known: dict[str, Known], limit: Any, extra: float = 0.0
) -> None:
    """Raise unless the estimate, plus ``extra`` bytes, is within ``limit``, ILQ_MAX_MEMORY or the default."""
    if limit is not None:
        allowed = positive("max_memory", limit)
    elif text := os.environ.get("ILQ_MAX_MEMORY", "").strip():
        with suppress(ValueError):
            limit = float(text)
        allowed = positive("ILQ_MAX_MEMORY, in bytes,", text if limit is None else limit)
    else:
        allowed = USABLE * _installed()
    need = estimate(plant, samples, known) + extra
    if need > allowed:
        raise InputError(
            f"This problem (n = {plant.n}, m = {plant.m}, {samples} samples) needs about {need / GB:.3g} GB "
            f"of memory, but the limit is {allowed / GB:.3g} GB. Reduce the model, say more of the weights, "
            f"or raise the limit with max_memory={1.1 * need:.2g} or the environment variable ILQ_MAX_MEMORY "
            "(bytes)."
        )


@cache
def _installed() -> float:
    """The machine's memory or its container's share; ASSUMED where neither can be read."""
    import psutil

    sizes = []
    with suppress(OSError):
        sizes.append(psutil.virtual_memory().total)
    for file in _limit_files():
        with suppress(ValueError, OSError):  # A group with no limit has no such file, or says "max".
            sizes.append(int(file.read_text()))
    return float(min(sizes, default=ASSUMED))


def _limit_files() -> Iterator[Path]:
    """Where Linux keeps the limits of this process's control group and of each group above it."""
    # A line of the first table is "number:controllers:group", and version 2 names no controllers.
    groups = {
        controller: PurePosixPath(group)
        for _, controllers, group in _matches("/proc/self/cgroup", r"(\d+):([^:]*):(.*)")
        for controller in controllers.split(",")
    }
    mounts = _matches("/proc/self/mountinfo", r"(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)")
    for top, folder, version, options in mounts:
        controller, name = ("", "memory.max") if version == "cgroup2" else ("memory", "memory.limit_in_bytes")
        if controller and controller not in options.split(","):
            continue
        # A container's mount shows only the groups from its own downwards.
        group = groups.get(controller, PurePosixPath(top))
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        yield from (Path(folder, part, name) for part in (below, *below.parents))


def _matches(table: str, pattern: str) -> list[tuple[str, ...]]:
    try:
        lines = Path(table).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
    return [found.groups() for line in lines if (found := re.fullmatch(pattern, line))]
