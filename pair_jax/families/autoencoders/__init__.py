"""Pairs that the paper's loss trains end to end: its own networks, and the user's."""

from pair_jax.families.autoencoders.aspp import Aspp
from pair_jax.families.autoencoders.model import Custom
from pair_jax.families.autoencoders.resnet import ResNet

FAMILIES = (ResNet, Aspp, Custom)
