"""The numpy backend: each primitive of `protocol.Backend` as plain float64 array expressions.

It defines the right answers, which `selfcheck` holds the cpu and cuda backends to.
"""
