"""The account of the frames."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from rtspeckle.errors import InputError
from rtspeckle.results import codec
from rtspeckle.results.ledger import Ledger

OUTCOMES = [("used", ""), ("rejected", "no light"), ("dropped", "too slow")]


def settle(ledger, ids):
    for frame_id in ids:
        ledger.settle(frame_id, 1.8e9 + frame_id / 1e4, *OUTCOMES[frame_id % 3], flux_e=2.5e6)


@settings(max_examples=15)
@given(st.permutations(range(12)), st.integers(0, 12), st.booleans())
def test_any_order_and_any_restart_give_the_same_table(tmp_path_factory, order, cut, published):
    folder = tmp_path_factory.mktemp("ledger")
    ledger = Ledger(folder)
    settle(ledger, order[:cut])
    saved = codec.unpack(*codec.pack(ledger.to_plain()))
    settle(ledger, order[cut:])  # These rows reach the disk, but no checkpoint.
    ledger.publish() if published else ledger.to_plain()

    ledger = Ledger(folder, saved)
    assert [n for n in range(12) if ledger.is_settled(n)] == sorted(order[:cut])
    settle(ledger, order[cut:])
    ledger.publish()
    table = Table.read(folder / "frames.ecsv")
    assert list(table["id"]) == list(range(12))
    assert list(table["outcome"]) == ["used", "rejected", "dropped"] * 4
    np.testing.assert_allclose(table["time_s"] - 1.8e9, np.arange(12) / 1e4, atol=1e-6)
    assert ledger.counts() == {"received": 12, "used": 4, "rejected": 4, "dropped": 4}
    assert (table["r0_m"].unit, table["flux_e"][5]) == ("m", 2.5e6)


def test_a_reason_stays_one_cell(tmp_path):
    ledger = Ledger(tmp_path)
    ledger.settle(0, None, "rejected", 'a "b", é\n# 7\x1b')
    ledger.publish()
    assert list(Table.read(tmp_path / "frames.ecsv")["reason"]) == [r'a "b", é\n# 7\x1b']


def test_rows_leave_memory_as_the_run_goes(tmp_path):
    settle(Ledger(tmp_path), range(20_000))
    assert len((tmp_path / "frames.journal").read_text().splitlines()) > 20_000 - 4096


def test_a_journal_that_lost_rows_is_refused(tmp_path):
    ledger = Ledger(tmp_path)
    settle(ledger, range(5))
    saved = ledger.to_plain()
    (tmp_path / "frames.journal").write_text("# cut")
    with pytest.raises(InputError, match="shorter than the checkpoint"):
        Ledger(tmp_path, saved)
