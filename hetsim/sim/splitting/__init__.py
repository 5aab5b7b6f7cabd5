"""First passages and rare values, by trials that are copied when a score rises and dropped when it falls (RESTART).

`restart.py` has the kernel. It moves a chain by a *walker*, and reads the score and the conditions through a *monitor*.
A *question* turns the kernel's notes into an answer, `thresholds.py` finds where to split, and `stages.py` runs
replicas until the answer is precise. `passage.py` and `values.py` are the two kinds of question.
"""
