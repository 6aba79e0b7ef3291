"""Choosing sensors from a model and stamps, with no data."""

from cfilt._design.selection.accuracy import Accuracy, accuracy
from cfilt._design.selection.controllability import controllability
from cfilt._design.selection.greedy import Choice, greedy
from cfilt._design.selection.observability import observability
from cfilt._design.selection.rank import Rank
from cfilt._design.selection.search import Search, search
from cfilt._design.selection.subsets import components

__all__ = [
    "Accuracy",
    "Choice",
    "Rank",
    "Search",
    "accuracy",
    "components",
    "controllability",
    "greedy",
    "observability",
    "search",
]
