import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_built_package_works_from_an_empty_folder(tmp_path):
    source, site, empty = tmp_path / "source", tmp_path / "site", tmp_path / "empty"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "outputs", "build")
    )
    install = [
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        source,
    ]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {"bin", "llhd"}
    files = lambda folder: {
        p.relative_to(folder) for p in folder.rglob("*") if p.suffix in (".py", ".yaml", ".typed")
    }
    expected = files(ROOT / "llhd") | {
        name / p for name in ("conf", "experiments") for p in files(ROOT / name)
    }
    assert files(site / "llhd") == expected

    empty.mkdir()
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run(
        [site / "bin" / "llhd", "run", "demo", "scale=smoke"],
        cwd=empty,
        env=environment,
        check=True,
    )
    assert (empty / "outputs" / "demo-smoke" / "shekel.png").exists()
