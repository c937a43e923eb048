"""Experiments and the files that they come from."""

from jaxbio.data.experiment import Experiment
from jaxbio.data.inspection import inspect_file
from jaxbio.data.reading import read_experiment, read_experiments

__all__ = ["Experiment", "inspect_file", "read_experiment", "read_experiments"]
