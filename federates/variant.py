"""The setting by which a paper's method is taken as published, or as made for a dynamic grid."""

from typing import Literal

Variant = Literal["paper", "network"]
