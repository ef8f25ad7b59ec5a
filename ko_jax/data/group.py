"""One group of `by`: what identifies its rows, what it brings to a common calibration, and its data set under one."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ko_jax.data.dataset import Dataset, ItemBlock
from ko_jax.data.items.calibrated import CalibratedItem, calibrated_block
from ko_jax.data.items.pooling import Answers, BlockName
from ko_jax.data.ledger import Ledger
from ko_jax.data.prepare import Preparation
from ko_jax.data.spec import DataSpec
from ko_jax.data.survey_design import FEW_SCHOOLS


class Group(Preparation):
    """A group's rows as they were read. Screening changes them, so take either `answers` or `dataset`, once."""

    def __init__(self, data: Any, spec: DataSpec) -> None:
        super().__init__(data, spec, Ledger())
        self.digest = self._digest()
        self.calibrated: Mapping[str, CalibratedItem] = {}

    def _digest(self) -> str:
        """Hash the cells that the analysis uses, so that other groups' rows may come and go."""
        digest = hashlib.sha256()
        for name, column in self.columns.items():
            chosen = column.size == 1 and name in (self.spec.where or {})
            if self.roles.role_of.get(name, "excluded") != "excluded" and not chosen:
                words = column.level_names() if column.value_labels or not column.numeric else []
                digest.update(repr((name, column.storage, column.label, column.measure, words)).encode())
                digest.update((column.values() if column.numeric else column.codes).tobytes())
        return digest.hexdigest()[:32]

    @property
    def blocks_to_estimate(self) -> dict[BlockName, list[str]]:
        roles, given = self.roles, () if self.item_table is None else self.item_table.index
        blocks = {BlockName(trait, False): names for trait, names in (roles.traits or {"": roles.items}).items()}
        blocks |= {BlockName(scale, True): names for scale, names in roles.scales.items()}
        return {block: names for block, names in blocks.items() if names and not any(name in given for name in names)}

    def answers(self, most: int) -> Answers:
        """Return the answers of the students whom the analysis keeps, or of a random sample of `most` of them."""
        self._screen_names()
        self._check_cells()
        self._choose_rows()
        students, roles = len(self.index), self.roles
        rows = np.sort(np.random.default_rng(0).permutation(students)[:most])
        blocks = {
            block: [column.take(rows) for column in self._live(names)]
            for block, names in self.blocks_to_estimate.items()
        }
        weights = self.columns[roles.weights].values(rows) if roles.weights else np.ones(rows.size)
        schools = None
        if levels := [self.columns[name] for name in roles.cluster]:
            level = next((each for each in levels if each.size >= FEW_SCHOOLS), levels[-1])
            schools = np.array([*level.distinct, ""], str)[level.codes[rows]]
        return Answers(blocks, weights, schools, roles.types, students)

    def dataset(self, calibrated: Mapping[str, CalibratedItem]) -> Dataset:
        self.calibrated = calibrated
        dataset = self.run()
        assert dataset is not None
        return dataset

    def _indicators(self, scale: str | None, names: list[str]) -> ItemBlock | None:
        if block := calibrated_block(self._live(names), self.calibrated, self.spec.item_model, self.ledger):
            return block
        block = super()._indicators(scale, names)
        if block and block.parameters is None:
            what = "Calibrated in this group alone, since too few shared items link it to the others"
            cure = "Its units and its mean cannot be compared with theirs."
            trait = next((trait for trait, own in self.roles.traits.items() if own == names), "items")
            self.ledger.warn(what, scale or trait, cure=cure, check="items")
        return block
