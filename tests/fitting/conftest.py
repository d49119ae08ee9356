import pytest

from sweep.engine.devices import find_devices


@pytest.fixture(scope="module", autouse=True)
def one_device_unless_asked():
    """A small fit's time goes on compiling, which is done again for each device. Some tests ask for several."""

    def find(kind, count, *rest):
        return find_devices(kind, count or 1, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sweep.fitting.runner.find_devices", find)
        yield
