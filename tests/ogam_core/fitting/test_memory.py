"""The limits on memory, and refusing a model that would outgrow them."""

import resource

import numpy as np
import pytest

from ogam_core import InputError, OnlineGAM
from ogam_core.fitting.memory import container_limits


def test_a_containers_limit_is_found_in_either_version_and_above_its_own_group(tmp_path):
    files = {
        "proc/self/cgroup": "0::/pod/box\n",
        "sys/fs/cgroup/pod/box/memory.max": "max\n",
        "sys/fs/cgroup/pod/memory.max": "2000\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "3000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(container_limits(tmp_path)) == [2000, 3000]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_model_beyond_the_processs_limit_is_refused_with_the_figures(method, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2_000_000_000, -1))
    rows = np.random.default_rng(0).random((100, 64))
    with pytest.raises(InputError, match=r"needs about \d+.\d GB.*process's limit is 2.0 GB.*fewer smooth"):
        getattr(OnlineGAM(), method)(rows, rows[:, 0])
