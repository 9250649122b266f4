import os

import pytest

from sweep.conic.trial import compile_kernels


@pytest.fixture(scope="session", autouse=True)
def _prepared(tmp_path_factory):
    # A licence on the developer's machine must neither be used nor change what the tests see.
    os.environ["MOSEKLM_LICENSE_FILE"] = str(tmp_path_factory.mktemp("licence") / "none.lic")
    compile_kernels(print)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
