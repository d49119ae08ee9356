import warnings

import pytest

from sweep.cli.main import main


@pytest.fixture
def call(capsys, monkeypatch):
    """The command line in this process, which is quicker. It leaves the process's own settings alone."""
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    monkeypatch.setattr("sys.argv", ["sweep"])
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)
    for module in ("run_commands", "store_commands"):
        monkeypatch.setattr(f"sweep.cli.{module}.use_compile_cache", lambda: None)

    def run(*arguments, code=0):
        assert main(list(arguments)) == code
        return "".join(capsys.readouterr())

    return run
