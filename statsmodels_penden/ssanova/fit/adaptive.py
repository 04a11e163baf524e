"""The rule that a fit integrates with, which changes when the fit outgrows it."""

import math

import numpy as np

from ..basis import Basis
from ..kernels import PERIODIC_KERNELS
from ..quadrature import (
    COMFORTABLE_ENTRIES,
    ORDER,
    Axes,
    Grid,
    Rules,
    check_size,
    classic_rule,
    grid_size,
    lattice_rule,
    rules,
    starting_axes,
)
from ..surface import Surface
from ..weighted_points import WeightedPoints
from .crossval import Bias, Integrator, sampling_weights
from .solver import Tilt

# Probability that may move when a variable's nodes are doubled: the aim, and the most allowed.
_AIM_ONE_VARIABLE, _AIM, _TOLERABLE = 1e-4, 2e-3, 3e-2
# A fit has spikes at a rounded variable's values if its log integral is this much higher when taken
# at those values alone than when taken over the whole line.
_SPIKY = 0.05
_MOST_LATTICE_NODES = 120


class AdaptiveRule:
    """Gauss panels that are halved where the fit needs it, with two exceptions.

    One numeric variable starts on `classic_rule`. If the fit grows spikes at the values of a
    coarsely rounded variable, those values become its nodes, so that spikes no longer raise the
    likelihood. `quadrature` is the user's rule or its size, neither of which is ever changed.
    """

    def __init__(
        self, basis: Basis, sample: WeightedPoints, quadrature: Grid | int | None, bias: Bias | None
    ) -> None:
        self._basis, self._bias = basis, bias
        self._is_fixed, self._n_numeric = quadrature is not None, len(sample.numeric)
        self._aim = _AIM_ONE_VARIABLE if len(sample.numeric) == 1 else _AIM
        self._aim = min(self._aim, 0.3 / math.sqrt(sample.nobs))
        self._classic_aim = min(_AIM, 0.05 / math.sqrt(sample.nobs))
        self._classic: Rules = {}
        # The rules at the rounded variables' own values: those held in reserve, and those in use.
        self._lattices: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._on_lattice: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.user_grid = quadrature if isinstance(quadrature, Grid) else None
        size = quadrature if isinstance(quadrature, int) else None
        self.axes = starting_axes(sample, basis.n_knots, size)
        for v in [] if self._is_fixed else sample.numeric:
            values = sample.margin(v).points[0]
            if 1 < len(values) <= min(sample.nobs / 2.5, _MOST_LATTICE_NODES):
                rule = lattice_rule(values, _MOST_LATTICE_NODES)
                self._lattices |= {} if rule is None else {v: rule}
            if len(sample.numeric) == 1:
                self._prepare_one_variable(v)
        start = grid_size(self.axes.values())
        self._most_points = min(
            max(4 * start, COMFORTABLE_ENTRIES // 5 // basis.n_knots),
            COMFORTABLE_ENTRIES // basis.n_knots,
        )
        if self.user_grid is None:
            check_size(start, basis.n_knots + len(basis.columns))
        self._build()

    def _prepare_one_variable(self, v: int) -> None:
        """Use the classic rule if it has a node in every panel, and cut the panels at the kinks.

        Those are the knots, and any jumps of the sampling weights.
        """
        kernel, axis = self._basis.kernels[v], self.axes[v]
        nodes, weights = classic_rule(getattr(kernel, "name", None) in PERIODIC_KERNELS)
        if np.histogram(nodes, axis.breaks)[0].all():
            self._classic = {v: (nodes, weights)}
        jumps = self._bias.jumps if self._bias else {}
        finer = self.axes | {v: axis.cut(np.append(self._basis.knots[v], jumps.get(v, [])))}
        if grid_size(finer.values()) * self._basis.n_knots <= COMFORTABLE_ENTRIES:
            self.axes = finer

    def _grid(self, special: Rules) -> Grid:
        return Grid.of({**rules(self.axes), **special})

    def _build(self) -> None:
        """Set up the rule for fitting, and the finer one that judges the fit."""
        grid = self.user_grid or self._grid(self._on_lattice or self._classic)
        self.integrator = Integrator(self._basis, grid, self._bias)
        self._judge = None
        if not self.user_grid and self._n_numeric:
            order = ORDER if self._classic else 6 if self._n_numeric < 4 else 5
            judge = Grid.of(rules(self.axes, order) | self._on_lattice)
            self._judge = judge, *sampling_weights(judge, self._bias)

    def judged_log_integral(self, surface: Surface) -> float | None:
        """The log integral by a finer rule, at whose nodes the fit had no chance to aim.

        A rough fit can lower its own rule's integral by dipping at the nodes. In a large sample
        even a slight gain of that kind would outweigh cross-validation's charge for roughness.
        """
        return None if self._judge is None or self._classic else self._judged(surface)

    def _judged(self, surface: Surface) -> float:
        assert self._judge is not None
        grid, weights, shares = self._judge
        return Tilt(surface.on(grid), weights, shares).log_integral

    def _spiky(self, surface: Surface) -> list[int]:
        """The rounded variables at whose values the fit has grown spikes."""
        if not self._lattices:
            return []
        on_line = surface.log_integral(self._grid({}))
        return [
            v
            for v, rule in self._lattices.items()
            if surface.log_integral(self._grid({v: rule})) - on_line > _SPIKY
        ]

    def _classic_holds(self, surface: Surface) -> bool:
        """Whether the classic rule's error in the log integral is far below the sampling error."""
        now = self.integrator
        classic = Tilt(surface.on(now.grid), now.weights, now.shares)
        return abs(classic.log_integral - self._judged(surface)) < self._classic_aim

    def follows(self, surface: Surface, tolerance: float = _TOLERABLE) -> bool:
        """Whether this rule is fine enough to integrate the fit, so that it can be believed."""
        if self.user_grid:
            return True
        if self._spiky(surface):
            return False
        if self._classic:
            return self._classic_holds(surface)
        errors = surface.panel_errors(self.axes)
        return all(e.sum() <= tolerance for v, e in errors.items() if v not in self._on_lattice)

    def improve(self, surface: Surface) -> bool:
        """Change to a better rule if the fit needs one and it is affordable; True if it did."""
        if self._is_fixed:
            return False
        if spiky := self._spiky(surface):
            self._on_lattice |= {v: self._lattices.pop(v) for v in spiky}
            self.axes |= {v: self.axes[v].cut(self._on_lattice[v][0]) for v in spiky}
        elif self._classic:
            if self._classic_holds(surface):
                return False
        elif (finer := self._refined(surface)) is not None:
            self.axes = finer
        else:
            return False
        self._classic = {}
        self._build()
        return True

    def _refined(self, surface: Surface) -> Axes | None:
        """Halve the panels with a large error or, if that is too costly, only the worst.

        None if no panel needs it, or if even that would make the grid too large.
        """
        errors = surface.panel_errors(self.axes)
        errors = {
            v: e for v, e in errors.items() if e.sum() > self._aim and v not in self._on_lattice
        }
        for share in (0.1, 0.5):
            finer = self.axes | {
                v: self.axes[v].divide(2, e >= max(share * e.max(), self._aim / len(e)))
                for v, e in errors.items()
            }
            if grid_size(self.axes.values()) < grid_size(finer.values()) <= self._most_points:
                return finer
        return None
