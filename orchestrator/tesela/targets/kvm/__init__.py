"""Guests of this machine, under QEMU. It needs no root."""
