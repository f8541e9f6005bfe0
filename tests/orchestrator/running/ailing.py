"""A user's method that behaves as the environment of its worker says."""

import os
import resource
import time

from data2ld.engine import Estimate

AILMENT = os.environ.get("AILMENT")
if AILMENT == "no library":
    raise ImportError("libfit.so is not on this node")
if AILMENT == "hung import":
    time.sleep(1000)

LEAK = []


class Ailing:
    def __init__(self, pause=0.0, leak=0, needs=None):
        self.pause, self.leak, self.needs = pause, leak, needs

    def fit(self, problem, rng):
        draw = rng.random()
        if AILMENT == "bad disk":
            raise OSError(5, "Input/output error")
        if self.needs:
            os.stat(self.needs)
        if self.leak:
            if not LEAK:
                with open("/proc/self/statm") as file:
                    limit = int(file.read().split()[0]) * resource.getpagesize() + self.leak * 2**28
                resource.setrlimit(resource.RLIMIT_AS, (limit + 2**27, resource.RLIM_INFINITY))
            LEAK.append(bytes(2**28))  # never touched, so it takes addresses only
        time.sleep(self.pause)
        if draw < 0.05:
            raise ValueError("this data set is too hard")
        return Estimate({"k": draw})
