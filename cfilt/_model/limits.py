"""The sizes past which a call is refused, before it allocates anything."""

MOST_STATES = 2048  # also the most components of one sensor
MOST_CARRIED = 4096  # the states, with all that is remembered beside them
MOST_BYTES = 16 * 2**30  # of the covariances that one call keeps


def require_small(size: int, name: str) -> None:
    if size > MOST_STATES:
        raise ValueError(
            f"{name} has {size:,} components, and the limit is {MOST_STATES:,}: covariances are "
            "dense. Split it into independent parts, or reduce the model."
        )


def require_room(count: int, size: int, itemsize: int, what: str) -> None:
    """For `count` square matrices of `size` rows."""
    if (needed := count * size**2 * itemsize) > MOST_BYTES:
        raise ValueError(
            f"{what} would take {needed / 2**30:,.0f} GiB, for {count:,} covariances of size "
            f"{size}, and the limit is {MOST_BYTES // 2**30} GiB. Split the record into pieces, "
            "stream it through cfilt.online, or use log_likelihood, which keeps no trajectory."
        )
