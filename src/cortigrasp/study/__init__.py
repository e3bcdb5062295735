"""The core: a data set and typed settings go in, and a result of plain data comes out.

Nothing here knows Hydra, touches a file or words a report.
"""
