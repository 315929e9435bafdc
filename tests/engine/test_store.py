"""Programs that one process has traced, as the next one finds them."""

from dataclasses import dataclass

import pytest
import torch

from torch6d._engine import Kernel, _store
from torch6d._engine._recurrence import _along_steps
from torch6d._engine._store import stored
from torch6d.filters._reflections._manoeuvres import ManoeuvreModel
from torch6d.filters._solver._sweeps import _describe_filter
from torch6d.lie import _se3 as se3


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(_store, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_store, "_IMPORTED_AT", float("inf"))
    _store._fingerprint.cache_clear()
    yield tmp_path
    _store._fingerprint.cache_clear()


def test_a_stored_program_gives_the_same_values_and_gradients_and_is_traced_only_for_those(monkeypatch):
    first = Kernel(_along_steps, _describe_filter, torch.float64, False, 6)
    built = []
    monkeypatch.setattr("torch6d._engine._kernel.build_apart", lambda f, *a: built.append(f) or f(*a))
    second = Kernel(_along_steps, _describe_filter, torch.float64, False, 6)
    shapes = {"jacobian": (6, 6), "noise": (6, 6), "shifts": (1, 6), "rows": (2, 6), "values": (2, 1)}
    inputs = {name: torch.rand(3, 4, *shape, dtype=torch.float64) for name, shape in shapes.items()}
    inputs["start"] = torch.rand(1, 1, 7, 6, dtype=torch.float64)
    call = inputs, {"columns": 7, "rows": 2, "shifted": 1, "valued": 1}, 3, 4
    (expected, _), (found, saved) = (kernel.forward(*call, save=True) for kernel in (first, second))
    torch.testing.assert_close(found, expected)
    assert not built
    seeds = {"means": torch.ones_like(found["means"])}
    torch.testing.assert_close(*(each.backward(*call, saved, seeds, ["values"]) for each in (first, second)))
    assert len(built) == 1


def test_keys_that_differ_have_entries_of_their_own():
    keys = [1, 1.0, True, "1", (1,), ((1,),), None, torch.float32, se3.local, se3.between]
    keys += [(se3.local, 1), (se3.local, 2), ManoeuvreModel("", True, False), ManoeuvreModel("", True, True)]
    assert [stored(key, lambda index=index: index) for index, key in enumerate(keys)] == [*range(len(keys))]
    assert [stored(key, lambda: None) for key in keys] == [*range(len(keys))]


@dataclass(frozen=True)
class Foreign:
    size: int = 1


@pytest.mark.parametrize("key", [Foreign(), lambda: 0, (1, lambda: 0), torch.ones(1), [1]])
def test_what_may_change_between_processes_is_never_stored(folder, key):
    assert [stored(key, lambda value=value: value) for value in (1, 2)] == [1, 2]
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", [lambda own: own[:-3], lambda own: own[::-1], lambda own: b""])
def test_a_damaged_entry_is_made_anew(folder, damage):
    stored("key", lambda: "old")
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [stored("key", lambda value=value: value) for value in ("new", "newer")] == ["new", "new"]


def test_an_entry_holds_for_the_code_that_made_it(monkeypatch, tmp_path):
    (package := tmp_path / "torch6d").mkdir()
    monkeypatch.setattr(_store, "_PACKAGE", package)

    def after_writing(code, value):
        (package / "model.py").write_text(code)
        _store._fingerprint.cache_clear()
        return stored("key", lambda: value)

    assert [after_writing(*each) for each in (("a", 1), ("b", 2), ("a", 3))] == [1, 2, 1]
    monkeypatch.setattr(_store, "_IMPORTED_AT", 0.0)  # the files are newer than the code that runs
    assert [after_writing("c", 4), after_writing("c", 5), after_writing("a", 6)] == [4, 5, 6]
