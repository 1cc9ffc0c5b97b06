"""Redraws the figures of Thomas (1997) from their captions."""
