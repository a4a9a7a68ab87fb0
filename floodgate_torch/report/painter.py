"""Figures are drawn in the process that asks for them."""

from contextlib import nullcontext

painting = nullcontext
