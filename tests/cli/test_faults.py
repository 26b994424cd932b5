"""The reference cases on which commit 81681df was wrong, or refused."""

import json
import shutil

import pytest
import reference

FAULTS = reference.ROOT and reference.ROOT / "faults"
CASES = json.loads((FAULTS / "cases.json").read_text()) if FAULTS else {}


@pytest.mark.parametrize("name", CASES or [pytest.param(None, marks=reference.needs_reference)])
def test_a_fault_is_mended(cli, folder, name):
    case = CASES[name]
    shutil.copytree(FAULTS, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    before = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    result = cli(f"{case['run']} --json")
    found = result.json
    said = " ".join([found.get("error", ""), *found["warnings"]]).lower()

    assert "Traceback" not in result.err
    assert {path: path.read_bytes() for path in before} == before
    if "says" in case:
        assert case["says"].lower() in said
    if result.status == 2 and "or_refuses" in case:
        # The file's own name may hold the word, which would tell the user nothing.
        for word in case["run"].split():
            said = said.replace(word.lower(), "") if (folder / word).is_file() else said
        assert case["or_refuses"].lower() in said
    elif case["value"] == "infeasible":
        assert (result.status, found["status"]) == (3, "infeasible")
    elif case["value"] is not None:
        assert result.status == 0, said
        if case["run"].startswith("evaluate"):
            assert found["values"] == reference.close_to([case["value"]])
        else:
            assert found["status"] == "optimal"
            assert found["value"] == reference.close_to(case["value"])
