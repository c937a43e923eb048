"""Experiments and the files that they come from."""

from jaxbio.data.experiment import Experiment

__all__ = ["Experiment"]
