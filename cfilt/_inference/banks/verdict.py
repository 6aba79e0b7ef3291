"""One status for a bank, which names the member that failed."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from cfilt._model.status import Complaint, Status


@dataclasses.dataclass(frozen=True)
class _ByMember:
    """The complaints as they are, then again for each member. It is never written out."""

    complaints: tuple[Complaint, ...]
    members: int

    def __len__(self) -> int:
        return len(self.complaints) * (1 + self.members)

    def __getitem__(self, position: int) -> Complaint:
        if position >= len(self):
            raise IndexError(position)
        block, own = divmod(int(position), len(self.complaints))
        text, exception = self.complaints[own]
        return Complaint(f"models[{block - 1}]: {text}" if block else text, exception)


def bank_verdict(own: Status, members: Status) -> Status:
    """The bank's `own` failure, or else the first member's. One that all share names nobody."""
    codes, complaints = members._code, own._complaints + members._complaints
    first = jnp.argmax(codes > 0).astype(jnp.int32)
    block = jnp.where((codes == codes[first]).all(), 0, 1 + first)
    code = jnp.where(codes[first] > 0, block * len(complaints) + len(own._complaints), 0)
    theirs = (code + codes[first], members._index[first], members._time[first])
    ours = (own._code, own._index, own._time)
    code, index, time = (jnp.where(own.ok, *pair) for pair in zip(theirs, ours, strict=True))
    named: Any = _ByMember(complaints, len(codes))
    return Status(code, index, time, named)
