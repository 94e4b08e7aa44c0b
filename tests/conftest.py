import os

import pytest
from rasterio._env import del_gdal_config

from tiledmap.kernels.jit import cache_folder


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_settings_left_in_gdal():
    """rasterio takes a variable of the environment for a setting of GDAL's, and puts it back."""
    yield
    del_gdal_config("AWS_NO_SIGN_REQUEST")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    from stores import serving

    with serving(tmp_path_factory.mktemp("store")) as store:
        yield store


@pytest.fixture
def store(server, monkeypatch, tmp_path):
    """An empty bucket, and no settings but those that lead to it. Nothing is retried."""
    from stores import forget_clients, settings_for

    cache_folder()  # is settled before HOME moves
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    own = {"HOME": str(tmp_path), "AWS_MAX_ATTEMPTS": "1"}
    for name, value in (settings_for(server.url) | own).items():
        monkeypatch.setenv(name, value)
    forget_clients()
    server.come_back()
    server.new_bucket()
    return server
