"""A power grid state estimator that is right, or says where it is not.

Each name is loaded when it is first used, so that the command line starts at once.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

__all__ = ["InputError", "Tracker", "__version__", "estimate", "estimate_pandapower"]

# In a checkout, the package is spread over three source folders, and so has no one location.
# import-linter takes its three parts as roots only if it says so.
__path__ = extend_path(__path__, __name__)
__spec__.has_location = False

if TYPE_CHECKING:
    from gridtrim.schemas.errors import InputError
    from gridtrim.service.library.pandapower_nets import estimate_pandapower
    from gridtrim.service.library.recordings import estimate
    from gridtrim.service.library.tracker import Tracker

    __version__: str
else:
    _MODULES = {
        "InputError": "schemas.errors",
        "Tracker": "service.library.tracker",
        "estimate": "service.library.recordings",
        "estimate_pandapower": "service.library.pandapower_nets",
    }

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name in _MODULES:
            return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
