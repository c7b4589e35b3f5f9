"""A damaged model is refused, or predicts what the whole one does."""

import json
import zipfile

import pytest
import torch

import llhd
from llhd._storage.archive import FormatError, read_archive
from llhd.gp import Emulator

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def test_no_flipped_bit_of_the_directory_changes_the_contents(data, tmp_path):
    """The members have checksums, and the directory has none."""
    path, damaged = data / "v2" / "exact.llhd", tmp_path / "damaged.llhd"
    whole, (header, arrays) = path.read_bytes(), read_archive(path, "llhd model", 2)
    refused = 0
    for place in range(whole.index(b"PK\x01\x02"), len(whole)):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << place % 8
        damaged.write_bytes(flipped)
        try:
            found = read_archive(damaged, "llhd model", 2)
        except FormatError:
            refused += 1
        else:
            assert found[0] == header and found[1].keys() == arrays.keys()
    assert refused > 100


@pytest.mark.parametrize("name", ["exact", "scattered", "series", "windows"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_model_that_lacks_any_array_is_refused(name, saved_again, data, tmp_path):
    path = data / "v2" / f"{name}.llhd"
    if saved_again:
        Emulator.load(path).save(path := tmp_path / "again.llhd")
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    assert ("arrays" in json.loads(members["header.json"])) == saved_again
    # GPyTorch makes a constraint's bounds anew, and stored values of the kernel confirm them.
    for lost in (member for member in members if saved_again or "_constraint." not in member):
        with zipfile.ZipFile(tmp_path / "short.llhd", "w") as archive:
            for member in members.keys() - {lost}:
                archive.writestr(member, members[member])
        with pytest.raises(FormatError, match="damaged"):
            Emulator.load(tmp_path / "short.llhd")
            pytest.fail(f"it loaded without {lost}")


def test_a_state_dict_that_lacks_the_warps_is_refused():
    x = llhd.sample("lhd", 40, 2, seed=0)
    state = Emulator(2, "rbf").fit(x, torch.log(0.1 + x).sum(1)).state_dict()
    del state["fit.overall.bend"]
    with pytest.raises(KeyError, match="overall.bend"):
        Emulator(2).load_state_dict(state)
