import pytest


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture(params=["folder", "bucket"])
def url(request):
    return str(request.getfixturevalue(request.param))
