"""The work directory, between the attempts of one run."""

import os

import pytest

from tiledmap.engine import records, workspace


def test_a_late_worker_of_the_last_attempt_spares_the_work_that_is_being_resumed(monkeypatch):
    place = os.path.abspath("work"), "out.tif", "the same run"
    with pytest.raises(KeyboardInterrupt), workspace.workspace(*place) as url:
        records.save(f"{url}/records/done", {"result": 1})
        raise KeyboardInterrupt
    remove = workspace.remove

    def remove_as_the_worker_leaves(*arguments):
        remove(*arguments)
        monkeypatch.setattr(workspace, "remove", remove)
        workspace.clear_if_ended(url)

    monkeypatch.setattr(workspace, "remove", remove_as_the_worker_leaves)
    with workspace.workspace(*place):
        assert records.load(f"{url}/records/done") == {"result": 1}
