"""A data set as arrays, its model's form, and its markets padded for evaluation."""

from blpmle.core.arrays import STORAGE_ERROR, Array, Codes, crossed, is_within, members
from blpmle.core.layout.batch import Batch, of_samples
from blpmle.core.layout.effects import Effects
from blpmle.core.layout.form import ALPHA, OUTPUT, PRICES, Block, Declared, Form, Statement
from blpmle.core.layout.markets import Markets
from blpmle.core.layout.projection import Projection
from blpmle.core.layout.sample import Sample, at_outcome
from blpmle.core.layout.survey import Survey
