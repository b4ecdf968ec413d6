"""Learn a distribution grid's admittance matrix from μPMU data.

The names in `__all__` are the public interface. Every submodule is internal.
"""

# Nothing is imported before it is used, not even `typing`: the command cannot handle Ctrl-C until this file has run.
TYPE_CHECKING = False

__all__ = ["Result", "StreamidError", "identify"]

_MODULES = {"Result": "formats.result", "StreamidError": "errors", "identify": "library"}

if TYPE_CHECKING:
    from streamid.errors import StreamidError
    from streamid.formats.result import Result
    from streamid.library import identify
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
