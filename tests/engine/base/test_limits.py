"""Each limit is passed in a process that has little memory and processor time to spend."""

import json
import subprocess
import sys

import pytest

SCRIPT = r"""
import io, json, os, resource, sys, zipfile
import numpy as np, openpyxl, psutil
from data2ld.engine import InputError, Model
from data2ld.engine.data import read_data

def file(content, size=None):
    with open("file", "w") as stream:
        stream.write(content)
        stream.truncate(size)
    return "file"

def zipped_zeros():
    with zipfile.ZipFile("file", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            for _ in range(513):
                sheet.write(bytes(2**20))
    return "file"

def dense(n):
    return [" + ".join(f"m{i}_{j}*x{j}'" for j in range(n)) + f" = x{i}" for i in range(n)]

decay = Model("x' = -k*x")
memory = psutil.Process().memory_info().vms + 800 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
messages = {}
for name, code in json.load(sys.stdin).items():
    resource.setrlimit(resource.RLIMIT_CPU, (int(sum(os.times()[:2])) + 10, resource.RLIM_INFINITY))
    try:
        eval(code)
        messages[name] = "accepted"
    except InputError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""
CASES = {
    "tower": ("""Model("x' = 9^9^9^9*x")""", "too large"),
    "10,000 brackets": ("""Model("x' = " + "("*10_000 + "x" + ")"*10_000)""", "limit of 10,000"),
    "4,000 brackets": ("""Model("x' = " + "("*4_000 + "x" + ")"*4_000)""", "limit of 32 levels"),
    "signs": ("""Model("x' = " + "-"*9_000 + "x")""", "limit of 32 levels"),
    "powers": ("""Model("x' = " + "a^"*4_000 + "a")""", "limit of 32 levels"),
    "long model": ("""Model("x' = x;" * 10**6)""", "limit of 200,000 characters"),
    "derivative": ("""Model("d99999999999x/dt99999999999 = x")""", "limit of order 8"),
    "states": ("""Model([f"x{n}' = 1" for n in range(5_000)])""", "limit of 200"),
    "elimination": ("Model(dense(40))", "limit of 200,000 symbols"),
    "function": ("""Model("x' = k", parameters={"k": {"spline": 10**12}})""", "less than or equal to 2000"),
    "parameters": (
        """Model("x' = a + b", parameters=dict.fromkeys("ab", {"steps": 2000}))""",
        "limit of 2,000",
    ),
    "spline order": ("""Model("x' = x", basis={"order": 10**9})""", "less than or equal to 16"),
    "fourier": (
        """Model("x' = x", basis={"fourier": 10**9 + 1, "period": 1})""",
        "less than or equal to 2001",
    ),
    "breaks": ("""Model("x' = x", basis={"breaks": range(10**12)})""", "limit of 2,000,000"),
    "model file": ("Model.load(file('', 10**10))", "limit of 4 MB"),
    "endless model file": ("Model.load('/dev/zero')", "limit of 4 MB"),
    "nested arrays": ("Model.load(file('a = ' + '['*10_000 + ']'*10_000))", "limit of 32 levels"),
    "dotted key": ("Model.load(file('a.'*500_000 + 'a = 1'))", "limit of 32 levels"),
    "dotted greek key": ("Model.load(file('σ.'*100_000 + 'a = 1'))", "limit of 32 levels"),
    "long integer": ("Model.load(file('a = ' + '9'*10**6))", "too long"),
    "data file": ("read_data(file('', 10**10), decay)", "limit of 512 MB"),
    "endless data file": ("read_data('/dev/zero', decay)", "limit of 512 MB"),
    "workbook": ("read_data(zipped_zeros(), decay)", "limit of 512 MB"),
    "columns": ("read_data(file('1,2,'*10**6), decay)", "limit of 16,384 columns"),
    "cells": (
        r"read_data(file('t,x' + ',c'*16_000 + '\n' + '1,2\n'*10**6), decay)",
        "limit of 50,000,000 cells",
    ),
    "long cell": (r"read_data(file('t,x\n0,1\n1,' + '9'*10**7), decay)", "over 131,072 characters"),
}


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the cap on memory")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=json.dumps({name: code for name, (code, _) in CASES.items()}),
        cwd=tmp_path_factory.mktemp("limits"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("case", CASES)
def test_past_a_limit_is_refused(case, messages):
    assert CASES[case][1] in messages[case]
    assert len(messages[case]) < 300
