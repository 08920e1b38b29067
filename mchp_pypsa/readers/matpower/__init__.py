"""MATPOWER cases. `matlab` evaluates the file, `tables` names its columns, and `case` builds the
network.
"""
