"""A user's method that misbehaves on chosen data sets, which it knows by its first random number."""

import ctypes
import os
import sys
import time

from scripted_helper import ANSWER

from data2ld.engine import Estimate


class Scripted:
    def __init__(self, script=(), pause=0.0, gate=None):
        self.script, self.pause, self.gate = dict(script), pause, gate

    def fit(self, problem, rng):
        draw = rng.random()
        action = self.script.get(repr(draw))
        print("noise that must reach nobody's output")
        time.sleep(self.pause)
        if action == "raise":
            raise ValueError(f"cannot read {os.path.expanduser('~/private/notes.txt')} at step {draw:.3f}")
        if action == "hang":
            ctypes.PyDLL(None).sleep(1000)  # holds the GIL
        if action == "segfault":
            ctypes.string_at(0)
        if action == "exit":
            sys.exit(3)
        if action == "wait":
            with open(f"{self.gate}.pids", "a") as file:
                print(os.getpid(), file=file)
            while not os.path.exists(self.gate):
                time.sleep(0.05)
        return Estimate({"k": ANSWER + draw})
