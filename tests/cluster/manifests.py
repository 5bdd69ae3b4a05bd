import functools
import os
import shutil
import subprocess
import sys

import yaml

from tests.runtime.models import ROOT


def tool(name):
    """A program that was installed with the development dependencies."""
    return shutil.which(name, path=os.path.dirname(sys.executable)) or name


@functools.cache
def built(folder):
    """The objects that kustomize makes of a folder under k8s/, by kind."""
    text = subprocess.check_output([tool("kubectl"), "kustomize", ROOT / "k8s" / folder])
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text)}
