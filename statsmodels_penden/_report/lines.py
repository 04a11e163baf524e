"""The caller's names and line properties for the curves of a plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Lines:
    """A plot's `labels=` and line keywords. Each is one value for all the curves, or a list."""

    labels: Any
    properties: dict[str, Any]

    @classmethod
    def read(cls, labels: Any, properties: Mapping[str, Any]) -> Lines:
        """Check the properties before anything is drawn."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.colors import is_color_like
        from matplotlib.lines import Line2D

        given = dict(properties)
        # Lines have a `transform` too, so matplotlib would take the other plots' option for that.
        if callable(given.get("transform")):
            raise TypeError(
                "This plot is on the scale of the formula, and takes no transform. Draw the table "
                "of get_prediction(at, transform=...), or fit the transformed variable."
            )
        if "colors" in given:
            given["c" if "color" in given else "color"] = given.pop("colors")
        given = normalize_kwargs(given, Line2D)
        labels = given.pop("label", None) if labels is None else labels
        for name, value in given.items():
            if not hasattr(Line2D, f"set_{name}"):
                raise TypeError(f"{name!r} is no option of this plot, and no property of a line.")
            # A dash pattern or an RGB colour is a sequence, but still one value for all curves.
            is_one = name == "dashes" or (name.endswith("color") and is_color_like(value))
            if name == "color" and not is_one and isinstance(value, tuple):
                value = list(value)
            if isinstance(value, list | np.ndarray):
                value = tuple(value) if is_one else list(value)
            given[name] = value
            for each in value if isinstance(value, list) else [value]:
                Line2D([], [], **{name: each})  # raises if matplotlib refuses the value
        if pd.api.types.is_list_like(labels) and not isinstance(labels, Mapping):
            labels = list(labels)
        return cls(labels, given)

    def names(self, usual: list[str]) -> list[str]:
        """Return each curve's name: the caller's, or else its `usual` one."""
        if isinstance(self.labels, Mapping):
            given = {_text(key): str(name) for key, name in self.labels.items()}
            if unknown := set(given) - set(usual):
                known = list(dict.fromkeys(usual))
                raise ValueError(f"labels names {unknown.pop()!r}, but the curves are {known}.")
            return [given.get(name, name) for name in usual]
        if self.labels is None:
            return usual
        labels = self.labels if isinstance(self.labels, list) else [self.labels]
        return [str(name) for name in _for_each("labels", labels, usual)]

    def styles(self, styles: list[dict[str, Any]], usual: list[str]) -> list[dict[str, Any]]:
        """Return each curve's style with the caller's properties over it."""
        styles = [dict(style) for style in styles]
        for name, value in self.properties.items():
            values = (
                _for_each(name, value, usual) if isinstance(value, list) else [value] * len(usual)
            )
            for style, own in zip(styles, values, strict=True):
                style[name] = own
        return styles


def _text(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _for_each(name: str, values: list[Any], usual: list[str]) -> list[Any]:
    """Return a value for each curve, from one per curve or one per distinct name.

    The second lets a curve that recurs in several panels be given its value once.
    """
    distinct = list(dict.fromkeys(usual))
    if len(values) == len(usual):
        return values
    if len(values) != len(distinct):
        raise ValueError(f"{name} has {len(values)} entries, but there are {len(distinct)} curves.")
    return [values[distinct.index(each)] for each in usual]
