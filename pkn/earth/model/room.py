"""The check of memory for the arrays of a model, most of which are tiny."""

from pkn.parallel.memory import require_own_memory

_NEGLIGIBLE = 1 << 22  # bytes; asking the system for its limits takes longer than reading a model of this size


def require_room(size: float, what: str) -> None:
    if size > _NEGLIGIBLE:
        require_own_memory(size, what)
