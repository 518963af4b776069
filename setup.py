"""Lists the packages, which pyproject.toml cannot do when a folder is installed under another name."""

from setuptools import find_namespace_packages, setup

FOLDERS = {"loadgen": "loadgen", "npu_sim": "npu_sim", "prema": "prema", "prema_server": "app"}

setup(
    package_dir=FOLDERS,
    packages=[
        *FOLDERS,
        *(
            f"{package}.{inner}"
            for package, folder in FOLDERS.items()
            for inner in find_namespace_packages(folder, exclude=["*__pycache__"])
        ),
    ],
)
