"""The one mapping between the three named priorities and a model's numbered levels, of which 1 is the most urgent."""

from npu_sim.errors import InputError, suggest

PRIORITY_LEVELS = {"high": 1, "medium": 2, "low": 3}
PRIORITY_NAMES = {level: name for name, level in PRIORITY_LEVELS.items()}
DEFAULT_PRIORITY = PRIORITY_LEVELS["medium"]


def priority_name(level: int, levels: int) -> str:
    """The named priority nearest to one of a model's own `levels`."""
    return PRIORITY_NAMES[1 + round(2 * (level - 1) / (levels - 1))] if levels > 1 else "medium"


def settle_priority(priority: int | str, levels: int, default_level: int) -> tuple[int, str]:
    """The level at which a request queues, and the name under which it is counted.

    A name is the first, middle or last level; with two levels, medium is the default one. A number is a
    level, and as in Triton one that the model lacks, such as 0, means its default.
    """
    if not isinstance(priority, str):
        level = priority if 1 <= priority <= levels else default_level
        return level, priority_name(level, levels)
    if priority == "high":
        return 1, priority
    if priority == "medium":
        return default_level if levels == 2 else (levels + 1) // 2, priority
    if priority == "low":
        return levels, priority
    raise InputError(f"Unknown priority '{priority}'.{suggest(priority, PRIORITY_LEVELS)}")
