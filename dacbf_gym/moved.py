"""The paths that modules had in a release, so that old imports, pickles and env specs work."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_CERTIFY = (
    "analysis bounds certificate domain findings leave_one_out network output sampling studies"
)

MOVED: dict[str, tuple[str, ...]] = {
    "certify": ("paper.certify",),
    **{f"certify.{name}": (f"paper.certify.{name}",) for name in _CERTIFY.split()},
    "adaptation.grid": ("adaptation.gain_table", "adaptation.gate"),
    "adaptation.pinches": ("control.steer",),
    "adaptation.selection": ("adaptation.shared",),
    "adaptation.table": ("adaptation.risk_table",),
    "control.assist": ("control.steer",),
    "control.dynamics": ("control.unicycle", "control.drive", "control.qp", "geometry.scalars"),
    "control.moment": ("control.forecast",),
    "control.sidestep": ("control.steer",),
    "control.step": ("control.problem", "control.sense", "control.decision"),
    "control.adaptation": ("adaptation.shared", "adaptation.choosing"),
    "control.compiled": ("jit.kernel", "jit.cache", "jit.internals", "jit.threads", "arrays"),
    "control.parameters": ("control.records",),
    "control.entry": ("filters.pipeline",),
    "control.errors": ("files.errors",),
    "control.features": ("adaptation.features",),
    "control.neighbours": ("geometry.index",),
    "control.optimal_decay": ("filters.optimal_decay",),
    "control.predictor": ("adaptation.predictor", "files.tensors"),
    "control.result": ("filters.result",),
    "control.safety_filter": ("filters.safety_filter",),
    "control.selection": ("adaptation.shared",),
    "control.selector": ("adaptation.selector",),
    "control.storage": ("files.storage",),
    "control.table": ("adaptation.risk_table",),
    "control.uncertainty": ("adaptation.uncertainty",),
    "envs.catalogue": ("layouts.catalogue",),
    "envs.drawing": ("viewer.drawing",),
    "envs.families": ("layouts.families",),
    "envs.gazebo": ("layouts.gazebo",),
    "envs.layout": ("layouts.layout",),
    "envs.layout_files": ("layouts.layout_files",),
    "envs.paths": ("layouts.paths",),
    "envs.scatter": ("layouts.scatter",),
    "envs.viewer": ("viewer.window",),
    "filters.engine": ("filters.stepper",),
    "filters.entry": ("filters.pipeline",),
    "filters.eye": ("filters.scans", "geometry.fitting"),
    "filters.watch": ("wrappers.model_watch",),
    "harness.play": ("play",),
    "harness.plots": ("harness.report.plots",),
    "harness.policies": ("policies.scripted",),
    "harness.recording": ("viewer.recording",),
    "harness.report": ("harness.report.page",),
    "harness.reproduction": ("paper.reproduction",),
    "harness.reproduction_report": ("paper.reproduction_report",),
    "harness.rl": ("rl.training",),
    "harness.saved_policies": ("policies.saved",),
    "harness.tables": ("harness.report.tables",),
    "jit.builds": ("jit.seams",),
    "ros.gate": ("ros.logic",),
}
"""Each old path, and the modules that now hold its names. Both are below `dacbf_gym`."""


RENAMED = {"Eye": "ScanConverter"}
"""Names that an old path still answers to, and what they are now."""


def _homes(path: str) -> tuple[str, ...]:
    package, _, inner = path.partition(".")
    return MOVED.get(inner, ()) if package == "dacbf_gym" else ()


def old_names(path: str) -> Callable[[str], Any]:
    """A module `__getattr__` that finds what used to be in the module or package at `path`."""

    def find(name: str) -> Any:
        if _homes(f"{path}.{name}"):
            return importlib.import_module(f"{path}.{name}")
        if name == "__all__" and _homes(path):
            homes = (importlib.import_module(f"dacbf_gym.{home}") for home in _homes(path))
            return [key for home in homes for key in vars(home) if not key.startswith("_")]
        now = RENAMED.get(name, name)
        for home in () if name.startswith("__") else _homes(path):
            if hasattr(module := importlib.import_module(f"dacbf_gym.{home}"), now):
                return getattr(module, now)
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    return find


class _OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with its new module, or a view of several."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        still_a_package = name == "dacbf_gym.harness.report"
        if not _homes(name) or still_a_package:
            return None
        return importlib.machinery.ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        first, *others = _homes(module.__name__)
        if others:
            vars(module)["__getattr__"] = old_names(module.__name__)
        else:  # the import system hands out whatever it finds here afterwards
            sys.modules[module.__name__] = importlib.import_module(f"dacbf_gym.{first}")


# First, or a moved package's modules would be found in its new folder and run a second time.
sys.meta_path.insert(0, _OldPaths())
