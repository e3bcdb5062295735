"""Recordings, data sets and the hand's fixed grasps: the plain values that every other package shares."""
