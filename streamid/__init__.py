"""Learn a distribution grid's admittance matrix from μPMU data.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from streamid.errors import StreamidError
from streamid.formats.result import Result
from streamid.library import identify

__all__ = ["Result", "StreamidError", "identify"]
