"""The models that we add to ANDES, or put in place of its own. `registry` lists them.

Importing any module here imports ANDES, so `systems` does it only when a system is made.
"""
