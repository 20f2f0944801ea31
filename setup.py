"""The optional C extension. Without a compiler the install still works, and numpy does the arithmetic."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension("pdpstore.scheme._blocks", ["pdpstore/scheme/_blocks.c"], optional=True, py_limited_api=True)
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
