"""The changes in patients' covariates, and the table of stretches that they make."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.data._table import answering


@dataclass(frozen=True, eq=False)
class ColumnChanges:
    """One column's new `values`, in order of `patient` and `time`.

    A change at −inf came before the patient was under observation, and gives their first value.
    """

    patient: Ints
    time: Floats
    values: pd.Series

    def __getitem__(self, kept: Any) -> "ColumnChanges":
        return ColumnChanges(self.patient[kept], self.time[kept], self.values.iloc[kept])


@dataclass(frozen=True, eq=False)
class Changes:
    """The changes of some `columns` of a table with one row a patient."""

    columns: dict[Any, ColumnChanges] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def times(self) -> Floats:
        return np.concatenate([np.empty(0), *(x.time for x in self.columns.values())])

    def among(self, names: Iterable[Any]) -> "Changes":
        """The changes of the columns that answer to some names."""
        known = list(self.columns)
        found = (known[j] for name in names for j in answering(known, name))
        return Changes({name: self.columns[name] for name in found})

    def take(self, rows: Ints) -> "Changes":
        """The changes of some patients, who are in increasing order."""
        kept = {k: x[np.isin(x.patient, rows)] for k, x in self.columns.items()}
        return Changes(
            {k: replace(x, patient=np.searchsorted(rows, x.patient)) for k, x in kept.items()}
        )

    def with_times(self, change: Callable[[Floats], Floats]) -> "Changes":
        return Changes({k: replace(x, time=change(x.time)) for k, x in self.columns.items()})

    def table(self, ids: pd.Index) -> pd.DataFrame:
        """A row for each change, in order of patient and time."""
        parts = [
            pd.DataFrame({name: x.values.array}, pd.MultiIndex.from_arrays([x.patient, x.time]))
            for name, x in self.columns.items()
        ]
        table = pd.concat([x[~x.index.duplicated(keep="last")] for x in parts], axis=1).sort_index()
        patient, time = (table.index.get_level_values(k).to_numpy() for k in range(2))
        keys = pd.DataFrame({ids.name: ids[patient], "time": time.clip(min=0)})
        return keys.join(table.reset_index(drop=True))

    def by_stretch(self, frame: pd.DataFrame) -> tuple[Stretches, pd.DataFrame]:
        """The stretches, and the table with a row for each."""
        if not self.columns:
            return Stretches(), frame
        patients = np.arange(len(frame))
        keys = [_keys(x.patient, x.time) for x in self.columns.values()]
        starts = np.sort(np.concatenate([_keys(patients, -np.inf), *keys]), kind="stable")
        starts = starts[np.append(True, starts[1:] != starts[:-1])]
        return Stretches(starts.imag.copy()), self._just_after(frame, starts)

    def just_after(self, frame: pd.DataFrame, times: Floats) -> pd.DataFrame:
        """The table with the values that hold just after each patient's time."""
        return self._just_after(frame, _keys(np.arange(len(frame)), times)) if self else frame

    def _just_after(self, frame: pd.DataFrame, keys: Any) -> pd.DataFrame:
        patient = keys.real.astype(np.int64)
        table = frame.iloc[patient].copy(deep=False)
        for name, own in self.columns.items():
            latest = np.searchsorted(_keys(own.patient, own.time), keys, "right") - 1
            is_changed = np.append(own.patient, -1)[latest] == patient
            first = frame[name].astype(own.values.dtype)
            both = pd.concat([first, own.values], ignore_index=True)
            table[name] = both.array[np.where(is_changed, len(frame) + latest, patient)]
        return table


def _keys(patient: Ints, time: Any) -> Any:
    """Keys that sort by patient and then by time, as NumPy sorts complex numbers."""
    keys = patient.astype(complex)
    keys.imag = time
    return keys
