"""The pins must suit machines other than this one. uv resolves them from metadata alone."""

import os
import subprocess
from importlib import metadata
from pathlib import Path

import pytest
from uv import find_uv_bin

ROOT = Path(__file__).parent.parent
LINUX = "x86_64-manylinux_2_28"
PLATFORMS = [LINUX, "aarch64-manylinux_2_28", "aarch64-apple-darwin", "x86_64-pc-windows-msvc"]


def resolve(platform, python, constraints=ROOT / "constraints.txt"):
    command = [find_uv_bin(), "pip", "compile", ROOT / "pyproject.toml", "--extra", "dev"]
    command += ["--constraint", constraints, "--no-annotate", "--no-header", "--quiet"]
    command += ["--python-platform", platform, "--python-version", python]
    # Nothing may need a compiler. Hydra's parser is plain Python that has no wheel.
    command += ["--only-binary", ":all:", "--no-binary", "antlr4-python3-runtime"]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
@pytest.mark.parametrize("platform", PLATFORMS)
def test_the_pins_resolve_to_wheels(platform, python):
    result = resolve(platform, python)
    assert result.returncode == 0, result.stderr
    chosen = dict(line.split("==") for line in result.stdout.split())
    assert ("triton" in chosen) == ("nvidia-cudnn-cu13" in chosen) == ("linux" in platform)


@pytest.mark.slow
def test_a_triton_that_the_cuda_build_refuses_is_noticed(tmp_path):
    (tmp_path / "pins.txt").write_text("torch==2.13.0\ntriton==3.9.0\n")
    result = resolve(LINUX, "3.11", tmp_path / "pins.txt")
    assert result.returncode and "3.7.1" in result.stderr


@pytest.mark.slow
def test_the_kernels_are_compiled_with_the_triton_that_users_get():
    pytest.importorskip("triton")
    assert f"triton=={metadata.version('triton')}" in resolve(LINUX, "3.11").stdout.split()
