"""The rows and matrices of one fit, as its numerical code takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.data.formula._encoder import EncodedRows, Encoder


@dataclass(frozen=True, eq=False)
class Sample:
    """Records with their design matrices.

    `covariates`, `groups` and `inputs` have a row for each of the `stretches`, which are the
    patients unless a covariate changes. The rest are by patient.

    `groups` holds, for each grouping, every row's group and its varying terms. The group is −1 if
    the fit has no effect for it, as for one of a great many that have no labeled patient. `deaths`
    has the same patients' records for a model of death before onset. `rows` are their places in the
    records that were prepared. `from_charts` are the covariates that only a review fills in.
    `inputs` is as in `EncodedRows`. The `histories` are of the labeled rows alone.
    """

    records: Records
    encoder: Encoder
    covariates: Floats
    groups: list[tuple[Ints, Floats]]
    auxiliary: Floats
    deaths: Records | None
    stratum: Ints | None
    rows: Ints
    from_charts: Sequence[str] = ()
    inputs: Floats | None = None
    histories: Histories | None = None
    stretches: Stretches = field(default_factory=Stretches)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def terms(self) -> list[str]:
        return self.encoder.design.terms

    @property
    def weights(self) -> Floats | None:
        return self.records.weights

    @property
    def encoded(self) -> EncodedRows:
        return EncodedRows.of(
            self.covariates, self.groups, self.stretches.repeat(self.stratum), self.inputs
        )

    @property
    def labeled_rows(self) -> Ints:
        """The labeled patients' rows of the design matrices."""
        return self.stretches.of(self.records.labeled)

    @property
    def has_unlabeled(self) -> bool:
        return len(self.records.labeled) < len(self)

    def labeled(self) -> "Sample":
        return self.take(self.records.labeled)

    def for_augmentation(self) -> "Sample":
        """The whole sample, or its labeled rows if the others cannot be set against them."""
        if not self.from_charts:
            return self
        warn(
            f"Column {listing(self.from_charts)} is known mostly from the charts, so the unlabeled "
            "patients cannot be compared with them. They are left out, and this is the supervised "
            "fit. Use fit_npmle, or leave the column out of the formula.",
            DataWarning,
        )
        return self.labeled()

    def take(self, rows: Ints) -> "Sample":
        if len(rows) == len(self):
            return self
        own = self.stretches.of(rows)
        return Sample(
            self.records.take(rows),
            self.encoder,
            self.covariates[own],
            [(places[own], varying[own]) for places, varying in self.groups],
            self.auxiliary[rows],
            None if self.deaths is None else self.deaths.take(rows),
            None if self.stratum is None else self.stratum[rows],
            self.rows[rows],
            inputs=None if self.inputs is None else self.inputs[own],
            histories=self.histories and self.histories[np.isin(self.records.labeled, rows)],
            stretches=self.stretches[rows],
        )

    def within_registry(self) -> "Sample":
        """The sample as `Records.within_registry` leaves it, for a model of histories."""
        records, rows = self.records.within_registry()
        if records is self.records or self.histories is None or records.alive_until is None:
            return self
        histories = self.histories.until(records.alive_until[records.labeled])
        return replace(self, records=records.for_onset(self.stratum), histories=histories).take(
            rows
        )

    def by_stretch(self) -> "Sample":
        """With each stretch as a patient, for a likelihood of the onset that is only a sum."""
        if not self.stretches:
            return self
        return replace(
            self,
            records=self.records.by_stretch(),
            deaths=None,
            histories=None,
            stretches=Stretches(),
            auxiliary=self.stretches.repeat(self.auxiliary),
            stratum=self.stretches.repeat(self.stratum),
            rows=self.stretches.repeat(self.rows),
        )

    def of_death(self) -> "Sample | None":
        """The same patients and common terms, with death before onset as the outcome."""
        if self.deaths is None:
            return None
        return replace(self, records=self.deaths, groups=[], deaths=None, histories=None)
