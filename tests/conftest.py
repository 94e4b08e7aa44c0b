import pytest
from rasterio._env import del_gdal_config


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_settings_left_in_gdal():
    """rasterio takes a variable of the environment for a setting of GDAL's, and puts it back."""
    yield
    del_gdal_config("AWS_NO_SIGN_REQUEST")
