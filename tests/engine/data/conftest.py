import pytest

from data2ld.engine import Model
from data2ld.engine.data import read_data


@pytest.fixture
def read(tmp_path):
    """read(content, model, **options), where text and bytes go through a file."""

    def read(content, model="x' = -k*x", **options):
        if isinstance(content, str | bytes):
            path = tmp_path / "data.csv"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            content = path
        return read_data(content, Model(model) if isinstance(model, str) else model, **options)

    return read


@pytest.fixture(scope="session")
def pairs():
    """The (time, value) pairs of each series and input of one experiment."""

    def pairs(observations, experiment=0):
        run = observations.experiments[experiment]
        return {
            name: list(zip(series.times.tolist(), series.values.tolist(), strict=True))
            for name, series in {**run.series, **run.inputs}.items()
        }

    return pairs
