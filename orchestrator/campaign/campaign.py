"""A campaign: which data sets to simulate or read, and which models and methods to fit to them."""

import copy
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from data2ld.engine import InputError, Model
from data2ld.engine.internal import load_toml, shorten, validate
from data2ld.orchestrator.campaign.checks import check_data, check_grid, check_precision
from data2ld.orchestrator.campaign.grid import Axes, read_axes, read_labels, read_methods, respell
from data2ld.orchestrator.campaign.models import as_json, estimands, plain_keys, read_models
from data2ld.orchestrator.campaign.names import check_known, within
from data2ld.orchestrator.campaign.scenario import Scenario, ScenarioReader, follow
from data2ld.orchestrator.campaign.study import study_keys
from data2ld.orchestrator.campaign.tables import (
    MAX_CELLS,
    MAX_FITS,
    MAX_OBSERVATIONS,
    CampaignTables,
    TruthTable,
)
from data2ld.orchestrator.campaign.toml import as_toml

if TYPE_CHECKING:
    from data2ld.engine import FitResult


class Campaign:
    """A study of simulated or real data sets, checked and immutable.

    The keys are those of a campaign file, with a dictionary for each table; a model may be a `Model`.
    A mistake raises `InputError`.
    """

    def __init__(self, /, **keys: Any) -> None:
        self._tables = tables = validate(CampaignTables, plain_keys(keys))
        self._directory: Path | None = None
        grid = respell(tables.grid)
        labels = {
            axis: read_labels(axis, grid, getattr(tables, f"{axis}s")) for axis in ("model", "scenario")
        }
        self._models = read_models(tables.model, tables.models, labels["model"])
        self._scenarios: dict[str, Scenario] = {}
        if tables.data:
            check_data(tables, grid.keys() | {"scenario"} if labels["scenario"] else grid)
        else:
            reader = ScenarioReader(tables, self._models, grid.keys() - {"method", "sigma", "N"})
            self._scenarios = {label: reader.read(label) for label in labels["scenario"] or [""]}
        axes = read_axes(grid, self._scenarios.values())
        self._swept = tuple(name for name in axes if name not in ("method", "sigma", "N"))
        self._grid: Axes = {"method": axes["method"], **{k: x for k, x in labels.items() if x}, **axes}
        self._check_size()
        self._fitted = self._follow_scenarios()
        self._estimands = {label: self._list_estimands(label) for label in self._models}
        self._check()
        self._methods = read_methods(self._grid["method"], tables.methods)
        self._grid["method"] = tuple(self._methods)

    def _follow_scenarios(self) -> dict[tuple[str, str], Model]:
        fitted = {(label, ""): model for label, model in self._models.items()}
        for (label, model), scenario in itertools.product(self._models.items(), self._scenarios.values()):
            with within(scenario.place):
                place = f"models.{shorten(label)}" if label else "model"
                fitted[label, scenario.label] = follow(model, scenario, place)
        return fitted

    def _list_estimands(self, label: str) -> tuple[str, ...]:
        names = list(() if self._scenarios else estimands(self._models[label]))
        for scenario in self._scenarios.values():
            model = self._fitted[label, scenario.label]
            with within(scenario.place):
                data = scenario.blank_data(scenario.series(2), model) if scenario.model else None
                names += estimands(model, data)
        return tuple(dict.fromkeys(names))

    def _check(self) -> None:
        check_grid(self._grid, self._scenarios.values())
        check_known(self.null, self.parameter_names, "null", "estimated by a model")
        check_precision(self.precision, bool(self.null), len(self._models))
        if self.keep_curves and (self.real or any(s.model is None for s in self._scenarios.values())):
            raise InputError(
                "keep_curves needs to know the number of sampling times, so it goes with neither [data] nor "
                "truth.use. Remove it, and look at single fits with data2ld replay."
            )

    def _check_size(self) -> None:
        cells, count = math.prod(map(len, self._grid.values())), max(self._grid.get("N", [0]))
        observations = max(
            (sum(x.size(count, len(s.observed)) for x in s.schedules) for s in self._scenarios.values()),
            default=0,
        )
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

    @classmethod
    def from_fit(cls, result: "FitResult", *, replicates: int = 1000, seed: int = 0) -> Self:
        """The study that checks a fit: its estimates are the truth, at its times, inputs and noise."""
        return cls(**study_keys(result), replicates=replicates, seed=seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a campaign file. Data files and your modules are then looked for beside it."""
        keys = self.to_dict()
        defaults = CampaignTables(replicates=1, truth=TruthTable()).model_dump(mode="json", warnings=False)
        for table in keys.keys() & {"truth", "noise"}:
            keys[table] = {key: x for key, x in keys[table].items() if x != defaults[table][key]}
        keys["methods"] = {label: x for label, x in keys["methods"].items() if x != {"use": label}}
        ordered = {key: keys[key] for key in CampaignTables.model_fields if keys.get(key, {}) != {}}
        Path(path).write_text(as_toml(ordered), encoding="utf-8")

    def to_dict(self) -> dict[str, Any]:
        """The keys of the campaign's file, defaults included, ready for JSON or for `Campaign(**keys)`."""
        tables = self._tables
        apart = {"model", "models", "scenarios", "grid", "methods"} | ({"noise"} if self.real else set())
        keys = tables.model_dump(mode="json", exclude=apart, exclude_none=True, warnings=False)
        if scenario := self._scenarios.get(""):
            keys["truth"] |= scenario.settled_keys(self._swept)
        elif self._scenarios:
            keys["scenarios"] = {label: scenario.changes for label, scenario in self._scenarios.items()}
        keys["model"] = self._models[""].to_dict() if "" in self._models else as_json(tables.model)
        if "" not in self._models:
            keys["models"] = {label: as_json(tables.models.get(label, {})) for label in self._models}
        keys["grid"] = {name: list(axis) for name, axis in self._grid.items()}
        keys["methods"] = self._methods
        return copy.deepcopy(keys)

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
        """The data sets of each setting; with `precision`, the most. 0 for real data, whose files say."""
        return self._tables.replicates or 0

    @property
    def real(self) -> bool:
        """Whether the data sets are read from files, and not simulated."""
        return self._tables.data is not None

    @property
    def null(self) -> dict[str, float]:
        """The values that intervals are tested against."""
        return dict(self._tables.null or {})

    @property
    def precision(self) -> dict[str, float]:
        """The Monte Carlo error of each measure at which a setting stops."""
        return dict(self._tables.precision or {})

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
        """The fitted model; of several, the first."""
        return next(iter(self._models.values()))

    @property
    def models(self) -> dict[str, Model]:
        """The fitted models by label. Where `model` is no dimension, the one label is ""."""
        return dict(self._models)

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """By label, as `models` are. Real data have none."""
        return dict(self._scenarios)

    @property
    def directory(self) -> Path | None:
        """The folder of the campaign's file, if it came from one."""
        return self._directory

    @property
    def grid(self) -> dict[str, tuple[Any, ...]]:
        """The values along each axis: method, then any of model, scenario, sigma, N and swept parameters."""
        return dict(self._grid)

    @property
    def swept(self) -> tuple[str, ...]:
        """The parameters whose true value is a dimension of the grid."""
        return self._swept

    @property
    def truth_axes(self) -> tuple[str, ...]:
        """The axes along which the true values can differ."""
        return (*["scenario"] * any(self._scenarios), *self._swept)

    def estimands(self, model: str = "") -> tuple[str, ...]:
        """What the model with this label estimates: its parameters, and then its derived quantities."""
        return self._estimands[model]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """What any model estimates. An unknown function `k` has the coefficients `k[0]`, `k[1]`, ..."""
        return tuple(dict.fromkeys(name for label in self._models for name in self.estimands(label)))

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(state for model in self._models.values() for state in model.states))

    def cells(self) -> Iterator[dict[str, Any]]:
        """Each combination of the values of every axis but method."""
        axes = {name: axis for name, axis in self._grid.items() if name != "method"}
        return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))

    def n_points(self, N: int = 0) -> int:
        """The length of the longest fitted curve: the distinct times of each experiment, at this N."""
        return max((sum(x.n_points(N) for x in s.schedules) for s in self._scenarios.values()), default=0)

    def _label(self, axis: str, cell: Mapping[str, Any]) -> str:
        """A cell's model or scenario; "" where that is no dimension."""
        return "" if axis in self._swept else str(cell.get(axis, ""))

    def _model(self, cell: Mapping[str, Any]) -> Model:
        return self._fitted[self._label("model", cell), self._label("scenario", cell)]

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
        rows = "real data sets" if self.real else f"{self.replicates:,} replicates"
        return f"<Campaign {self.name!r}: {shape} × {rows}>"
