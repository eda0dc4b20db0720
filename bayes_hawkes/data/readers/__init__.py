"""Readers of files, frames and other libraries' containers."""
