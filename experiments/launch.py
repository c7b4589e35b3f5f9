"""``llhd run NAME``: hands the rest of the command line to Hydra."""

from __future__ import annotations

import os
import re
import sys
from typing import Any
from unittest import mock

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from llhd._common.checks import choose

from .config import EXPERIMENTS, register

SPELLINGS = {"adam": "adam", "lbfgs": "l[-_]?bfgs", "gauss-newton": "gauss[-_]newton"}
GROUP_SWEEP = r"(pde|network|optimizer|scheduler|logger)=[\w-]+,"


def _job(config: DictConfig) -> None:
    from .runner import execute

    execute(config)


def run(argv: list[str]) -> None:
    if not argv or argv[0] in ("-h", "--help"):
        print("usage: llhd run NAME [scale=smoke|laptop|paper] [key=value ...] [-m]\n")
        print("\n".join(f"  {name:<14}{text}" for name, (_, _, text) in EXPERIMENTS.items()))
        print("\n'llhd run NAME --help' shows the keys and groups of one.")
        return
    name = choose(argv[0], EXPERIMENTS, "experiment")
    words = _for_swept_groups([_spelled_as_a_group(word) for word in argv[1:]])
    register()
    main = hydra.main(config_path="pkg://llhd.conf", config_name=name, version_base="1.3")(_job)
    # argparse wants the overrides together, so the flags go first.
    flags = [word for word in words if "=" not in word or word.startswith("-")]
    arguments = [f"llhd run {name}", *flags, *(word for word in words if word not in flags)]
    try:
        # Without this variable Hydra prints a traceback of its own and exits.
        with mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"), mock.patch("sys.argv", arguments):
            main()
    except (HydraException, OmegaConfBaseException) as error:
        raise ValueError(_explain(name, error, words)) from None
    except RuntimeError as error:
        if "sbatch" in str(error) and "gres" in str(error):
            remedy = "choose a partition with GPUs, or give hydra.launcher.gpus_per_node=null"
            raise ValueError(f"{str(error).strip()}; {remedy}") from None
        raise
    finally:
        GlobalHydra.instance().clear()
        sys.stdout.flush()


def _spelled_as_a_group(word: str) -> str:
    """``equation`` is ``pde``, and ``optimizer`` takes the spellings and lists of ``solve``."""
    key, _, value = word.partition("=")
    if key.lstrip("+") != "optimizer" or value.startswith("{"):
        return re.sub(r"^equation(?=[=.])", "pde", word)
    if "[" in value:
        return f"optimizers={value}"
    for name, spellings in SPELLINGS.items():
        value = re.sub(rf"(?i)(?<![\w-]){spellings}(?![\w-])", name, value)
    return f"optimizer={value}"


def _for_swept_groups(words: list[str]) -> list[str]:
    """Let ``optimizer.lr=0.1`` stand beside ``optimizer=adam,adamw``.

    Hydra first tries such a key on the group's default, which may lack it. Each job still checks
    its keys against its own option.
    """
    swept = tuple(f"{word.partition('=')[0]}." for word in words if re.match(GROUP_SWEEP, word))
    return [f"++{word}" if word.startswith(swept) else word for word in words]


def _explain(name: str, error: Any, words: list[str]) -> str:
    if isinstance(error, OverrideParseException) or str(error).startswith("Ambiguous value"):
        word = getattr(error, "override", None) or next(w for w in words if w in str(error))
        key, equals, value = word.partition("=")
        if not equals:
            return f"cannot read {word!r}; write key=value, and quote a value that holds spaces"
        sweep = "; to sweep over several values, add -m" if "," in value else ""
        return f"the value of {key} needs quotes that reach Hydra, as in \"{key}='{value}'\"{sweep}"
    text = str(error).strip().splitlines()[0].rstrip(".")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, wanted = str(error.missing_cfg_file).rpartition("/")
        extra = "; joblib and submitit are optional extras" if group == "hydra/launcher" else ""
        return f"unknown {group} {wanted!r}; choose from {', '.join(error.options)}{extra}"
    if text.startswith("Could not override"):
        keys = EXPERIMENTS[name][0].__dataclass_fields__
        return f"{text}; the keys of {name} are {', '.join(keys)}; add a new inner key with +"
    cause = str(error.__cause__ or "").strip().splitlines()
    return text + (f": {cause[0]}" if cause and cause[0] not in text else "")
