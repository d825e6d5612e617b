"""Where the configuration and weights that ship with the package are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries both folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent

CONF = _ROOT / "conf"
CHECKPOINTS = _ROOT / "checkpoints"
DETECTORS = ("dense", "multifield", "curvature", "hessian")
TRACKERS = ("cender", "nerve", "cpd", "mixture", "chain")
METHODS = {"detector": DETECTORS, "tracker": TRACKERS}
"""Those with a file of all their settings in conf/detector or conf/tracker, the default first."""
