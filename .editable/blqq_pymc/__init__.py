"""What an editable install puts on the path. It hands over to the checkout's package.

The checkout itself cannot go there, since `models` and `steps` would then shadow users' own modules.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_spec = spec_from_file_location(__name__, Path(__file__).parents[2] / __name__ / "__init__.py")
sys.modules[__name__] = module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
