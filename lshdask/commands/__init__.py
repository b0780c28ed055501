"""A folder for each command, and beside them what the commands share.

In each folder, `__init__.py` has the request: the command's keywords and flags. The module whose
name ends in `_facts` has what its result says about itself, and the words that it prints. The
other modules do its work.
"""
