"""Study files, sweeps that survive a crash, and the result file.

A run goes through these files in order: `planning` checks every point, `identity` gives each a fingerprint,
`resuming` matches the points with work that is already on disk, `execution` computes what is missing, as
`tasks`, and `store.result_file` assembles the file. `runner` holds them together.
"""
