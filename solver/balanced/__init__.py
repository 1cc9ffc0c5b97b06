"""An approximate analysis of one pool under any dispatch rule, with an estimate of its error.

It needs no compiling, and takes milliseconds, so searches use it and simulate only what it cannot judge.
"""
