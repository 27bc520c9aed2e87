"""The benchmarks run, and the answers that they compare agree. Nothing here is timed."""

import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="they read the peak memory of Unix")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("benchmarks")


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("drifting_surveys", "coverage"),
        ("indices", "presence"),
        ("models --only gears", "with the gear"),
        ("scaling --only segments", "1,000 segments"),
        ("surveys", "coverage"),
        ("water", "off the exact paths"),
        ("peers", "ONNX"),
        ("speed --only rough --only water", "densely sampled"),
    ],
)
def test_a_tiny_version_runs(folder, capsys, name, printed):
    name, *options = name.split()
    module = pytest.importorskip(f"benchmarks.{name}", reason="needs the extra 'benchmarks'")
    module.main(["--tiny", "--folder", str(folder), *options])
    assert printed in capsys.readouterr().out
