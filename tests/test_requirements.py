"""pip replaces an installed package that is outside our range, even if another package needs it as it is."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
RANGES = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}
INSTALLED = {
    "Numba 0.60": "llvmlite==0.43.0 numpy==2.0.2",
    "Numba 0.61": "llvmlite==0.44.0 numpy==2.2.6",
    "TensorFlow 2.19": "tensorboard==2.19.0 protobuf==5.29.6 numpy==2.1.3",
    "Colab": """arviz==0.22.0 h5netcdf==1.8.2 h5py==3.14.0 llvmlite==0.44.0 matplotlib==3.10.0 numpy==2.1.3
        pandas==2.2.3 protobuf==6.33.6 psutil==5.9.5 pyarrow==23.0.1 rich==13.9.4 scipy==1.16.3
        tensorboard==2.21.0 torch==2.11.0 typer==0.27.3 xarray==2025.12.0""",
}


@pytest.mark.parametrize("beside", INSTALLED)
def test_installing_replaces_nothing_that_is_there(beside):
    versions = dict(pin.split("==") for pin in INSTALLED[beside].split())
    assert not {name: version for name, version in versions.items() if version not in RANGES[name]}
