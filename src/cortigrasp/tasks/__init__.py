"""The core: a data set and typed settings go in, and findings of plain data come out.

Nothing here knows Hydra, touches a file or words a report.
"""
