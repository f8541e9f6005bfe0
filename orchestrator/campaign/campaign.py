"""A campaign: which data sets to simulate, and which methods to fit to them."""

import copy
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from data2ld.engine import InputError, Model
from data2ld.engine.internal import load_toml, shorten, suggest, validate
from data2ld.orchestrator.campaign.tables import (
    MAX_CELLS,
    MAX_FITS,
    MAX_OBSERVATIONS,
    CampaignTables,
    Grid,
    GridTable,
)
from data2ld.orchestrator.campaign.truth import (
    check_distinct,
    check_known,
    check_value,
    observed_series,
    true_experiments,
    true_parameters,
)

# A swept parameter becomes a dimension of the store, where these names have a meaning already.
_STORE_NAMES = (
    {"replicate", "parameter", "state", "point", "versus", "summary", "messages"}
    | {"estimate", "stderr", "lower", "upper", "seconds", "status", "truth"}
    | {"curve", "curve_time", "curve_rmse"}
)


def _read_grid(given: Mapping[str, Any], model: Model) -> dict[str, tuple[Any, ...]]:
    keys = dict(given)
    for other, key in (("σ", "sigma"), ("n", "N")):
        if other in keys and key not in keys:
            keys[key] = keys.pop(other)
        elif other in keys and other not in model.parameters:
            raise InputError(f"grid: {other} and {key} are the same key. Keep one.")
    sweeps = [key for key in keys if key not in GridTable.model_fields]
    for name in sweeps:
        if name in model._system.fixed:
            raise InputError(f"grid.{name}: the model fixes {name}. To sweep it, remove its value there.")
        if name in _STORE_NAMES and name in model.parameters:
            raise InputError(f"grid.{name}: the store uses this name. To sweep the parameter, rename it.")
    check_known(sweeps, [*GridTable.model_fields, *model.parameters], "grid", "a key or a parameter")
    axes = dict(validate(Grid, {"grid": keys}).grid)
    grid = {key: axes.pop(key) for key in GridTable.model_fields}
    for parameter in model._system.parameters:
        if axis := axes.get(parameter.name):
            grid[parameter.name] = tuple(check_value(parameter, x, f"grid.{parameter.name}") for x in axis)
    return grid


def _read_methods(labels: tuple[str, ...], tables: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The table of each label in the grid, with its `use`. A user's module is not imported here."""
    from data2ld.engine.internal import METHODS, make_method  # loads Numba

    def spell(name: str) -> str:
        return name.lower() if name.lower() in METHODS else name

    check_distinct((spell(label) if ":" in label else label.casefold() for label in tables), "methods")
    known = {name: {"use": name} for name in METHODS} | {
        name: {"use": name} for name in labels if ":" in name
    }
    for label, table in tables.items():
        place, use = f"methods.{shorten(label)}", table.get("use", label)
        if not isinstance(use, str) or (":" not in use and spell(use) not in METHODS):
            other = (
                'use = "package.module:Name"' if "use" in table else 'for a label of your own, use = "..."'
            )
            shown = shorten(str(use))
            raise InputError(
                f"{place}: {shown!r} is not a method. {suggest(shown, METHODS)} Or write {other}."
            )
        if spell(label) in METHODS and spell(use) != spell(label):
            raise InputError(
                f"{place}: this label names another method than {shorten(use)}. Rename the table."
            )
        known[spell(label)] = {**table, "use": spell(use)}
        if ":" not in use:
            try:
                make_method(use, {key: value for key, value in table.items() if key != "use"})
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    folded = {label.casefold(): label for label in known}
    chosen = [label if label in known else folded.get(label.casefold(), label) for label in labels]
    check_known(chosen, known, "grid.method", "a method, nor the label of a [methods.LABEL] table")
    check_distinct(chosen, "grid.method")
    if not chosen:
        raise InputError("grid.method: the list is empty. Name at least one method.")
    return {label: known[label] for label in chosen}


class Campaign:
    """A simulation study, checked and immutable.

    The keys are those of a campaign file, with a dictionary for each table; `model` may be a `Model`.
    A mistake raises `InputError`.
    """

    def __init__(self, /, **keys: Any) -> None:
        if isinstance(keys.get("model"), Model):
            keys["model"] = keys["model"].to_dict()
        self._tables = tables = validate(CampaignTables, keys)
        try:
            self._model = Model(**tables.model)
        except InputError as error:
            raise InputError(f"in [model], {error}") from None
        system = self._model._system
        if not system.parameters:
            raise InputError("model: it has no free parameter, so there is nothing to study. Free one.")
        self._directory: Path | None = None
        self._grid = _read_grid(tables.grid, self._model)
        self._observed = observed_series(tables.truth, system)
        self._check_size()
        check_known(tables.noise.multiplier, self._observed, "noise.multiplier", "an observed series")
        self._parameters = true_parameters(tables.truth, system, self.swept)
        self._experiments = true_experiments(tables.truth, system)
        self._methods = _read_methods(self._grid["method"], tables.methods)
        self._grid["method"] = tuple(self._methods)

    def _check_size(self) -> None:
        cells = math.prod(map(len, self._grid.values()))
        observations = self._grid["N"][-1] * len(self._observed) * max(len(self._tables.truth.experiments), 1)
        for place, count, things, limit in (
            ("grid", cells, "cells", MAX_CELLS),
            ("replicates", cells * self.replicates, "fits over the grid", MAX_FITS),
            ("grid.N", observations, "observations in one data set", MAX_OBSERVATIONS),
        ):
            if count > limit:
                raise InputError(f"{place}: {count:,} {things} pass the limit of {limit:,}. Ask for fewer.")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a campaign file."""
        keys = load_toml(path)
        try:
            campaign = cls(**keys)
        except InputError as error:
            raise InputError(f"{shorten(os.fspath(path), 200)}: {error}") from None
        campaign._directory = Path(path).expanduser().absolute().parent
        return campaign

    def to_dict(self) -> dict[str, Any]:
        """The keys of the campaign's file, defaults included, ready for JSON or for `Campaign(**keys)`."""
        plain = {"model", "grid", "methods"}
        keys = self._tables.model_dump(mode="json", exclude=plain, exclude_none=True, warnings=False)
        parameters = {name: list(x) if isinstance(x, tuple) else x for name, x in self._parameters.items()}
        keys["truth"] |= {"observed": list(self._observed), "parameters": parameters}
        keys["model"] = self._model.to_dict()
        keys["grid"] = {name: list(axis) for name, axis in self._grid.items()}
        keys["methods"] = copy.deepcopy(self._methods)
        return keys

    def with_replicates(self, replicates: int) -> Self:
        campaign = type(self)(**self.to_dict() | {"replicates": replicates})
        campaign._directory = self._directory
        return campaign

    @property
    def name(self) -> str:
        return self._tables.name

    @property
    def seed(self) -> int:
        return self._tables.seed

    @property
    def replicates(self) -> int:
        return self._tables.replicates

    @property
    def level(self) -> float:
        """Of the intervals."""
        return self._tables.level

    @property
    def fit_seconds(self) -> float | None:
        """The time after which a fit is given up."""
        return self._tables.limits.fit_seconds

    @property
    def keep_curves(self) -> bool:
        return self._tables.keep_curves

    @property
    def model(self) -> Model:
        return self._model

    @property
    def directory(self) -> Path | None:
        """The folder of the campaign's file, if it came from one."""
        return self._directory

    @property
    def grid(self) -> dict[str, tuple[Any, ...]]:
        """The values along method, sigma, N and each swept parameter. Numbers are in rising order."""
        return dict(self._grid)

    @property
    def swept(self) -> tuple[str, ...]:
        """The parameters whose true value is a dimension of the grid."""
        return tuple(name for name in self._grid if name not in GridTable.model_fields)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """What each fit estimates. An unknown function `k` has the coefficients `k[0]`, `k[1]`, ..."""
        return tuple(
            f"{parameter.name}[{k}]" if parameter.kind else parameter.name
            for parameter in self._model._system.parameters
            for k in range(parameter.size)
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._model.states

    def cells(self) -> Iterator[dict[str, Any]]:
        """Each combination of sigma, N and swept values. All methods fit the same data sets of a cell."""
        axes = {name: axis for name, axis in self._grid.items() if name != "method"}
        return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))

    def n_points(self, N: int) -> int:
        """The length of a fitted curve: N times for each experiment."""
        return N * len(self._experiments)

    def method_spec(self, label: str) -> tuple[str, dict[str, Any]]:
        """The `use` and the settings behind a label of the grid."""
        check_known([label], self._methods, "method", "in this campaign")
        settings = copy.deepcopy(self._methods[label])
        return settings.pop("use"), settings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Campaign) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.name, self.seed))

    def __repr__(self) -> str:
        shape = " × ".join(f"{len(axis)} {name}" for name, axis in self._grid.items())
        return f"<Campaign {self.name!r}: {shape} × {self.replicates:,} replicates>"
