"""The components of a model's sensors, and subsets of them: by name, or as Boolean masks."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from cfilt._model.arrays import AnyArray, as_numbers, require_kind
from cfilt._model.bank import Bank
from cfilt._model.model import Model, channels_of

Subset = tuple[str, ...]

_FORMS = 'a list of names such as ["gps", "imu[0]"], a list of such lists, or a Boolean mask'


def require_model(model: Any) -> None:
    if isinstance(model, Bank):
        raise ValueError(
            "Sensor selection clashes with a Bank, whose accuracy depends on the data. "
            "Pass its models one at a time."
        )
    require_kind(model, Model, "model", "a cfilt.Model")


def components(model: Model) -> tuple[str, ...]:
    """The name of each component, in the order of a mask: by sorted sensor name, then by row.

    The rows of a sensor "gps" are "gps[0]", "gps[1]" and so on. A sensor of one row is called by
    its own name.
    """
    return Catalog.of(model).labels


class Catalog(tuple[tuple[str, int], ...]):
    """Each sensor's name and number of components."""

    @staticmethod
    def of(model: Model) -> "Catalog":
        require_model(model)
        catalog = Catalog((channel.name, channel.size) for channel in channels_of(model))
        for name, size in catalog:
            for row in range(size):
                if (label := f"{name}[{row}]") in model.sensors:
                    raise ValueError(
                        f"The name of sensor {label!r} clashes with row {row} of sensor {name!r}. "
                        "Rename one of them."
                    )
        return catalog

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(
            name if size == 1 else f"{name}[{row}]" for name, size in self for row in range(size)
        )

    @property
    def places(self) -> dict[str, range]:
        """Where each sensor lies in a mask."""
        ends = np.cumsum([size for _, size in self]).tolist()
        return {name: range(end - size, end) for (name, size), end in zip(self, ends, strict=True)}

    def named(self, mask: Bool[np.ndarray, " components"]) -> Subset:
        return tuple(label for label, kept in zip(self.labels, mask, strict=True) if kept)

    def masks(self, subsets: Any, argument: str) -> Bool[AnyArray, "*subsets components"]:
        """From any form that a user may give. None stands for all the components."""
        count = len(self.labels)
        if subsets is None:
            return np.ones(count, bool)
        if _is_names(subsets):
            return self._mask(subsets, argument)
        if isinstance(subsets, list | tuple) and all(map(_is_names, subsets)):
            return np.stack([self._mask(subset, argument) for subset in subsets])
        require_kind(subsets, list | tuple | np.ndarray | jax.Array, argument, _FORMS)
        masks = as_numbers(subsets, f"{argument}, unless it holds only names,")
        if masks.dtype != bool or masks.shape[-1:] != (count,):
            raise ValueError(
                f"{argument} must be {_FORMS} whose last axis has the model's {count} components, "
                f"but is {masks.dtype} of shape {masks.shape}."
            )
        return masks

    def _mask(self, names: str | Collection[str], argument: str) -> Bool[np.ndarray, " components"]:
        known: dict[str, Any] = dict(self.places)
        for name, place in self.places.items():
            known |= {f"{name}[{row}]": position for row, position in enumerate(place)}
        mask = np.zeros(len(self.labels), bool)
        for name in [names] if isinstance(names, str) else names:
            if name not in known:
                raise ValueError(
                    f"{argument} names the unknown sensor or component {name!r}. "
                    f"The model has: {', '.join(map(repr, self.labels)) or 'none'}."
                )
            mask[known[name]] = True
        return mask


def _is_names(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "U" and value.ndim == 1
    if isinstance(value, Mapping | jax.Array) or not isinstance(value, Collection):
        return False
    return all(isinstance(item, str) for item in value)


def listed(subset: Subset) -> str:
    return ", ".join(subset) or "(none)"
